"""Install a wheel, and then the checkout's last commit by git URL, and run the demo from each.

Each gets a clean environment outside the checkout, without extras.
Usage: python -m benchmarks.installs
"""

import json
import subprocess
import sys
import time
import venv
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support import CONFIGS, ROOT


def run(*command, folder):
    return subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True)


def try_install(label, requirement, folder):
    started_s = time.monotonic()
    venv.create(folder / label, with_pip=True)
    scripts = folder / label / "bin"
    installed = run(scripts / "pip", "install", requirement, folder=folder)
    if installed.returncode:
        sys.exit(installed.stderr)
    demo = run(scripts / "gridprobe", "demo", "--cycles", 1, "--json", folder=folder)
    status = json.loads(demo.stdout)["status"] if demo.stdout else demo.stderr[-2000:]

    (folder / "devices.xlsx").write_bytes(b"PK\x03\x04")
    feeder = CONFIGS / "orchard-road.dss"
    init = run(scripts / "gridprobe", "init", feeder, "--devices", "devices.xlsx", folder=folder)
    advised = init.returncode == 2 and 'pip install ".[xlsx]"' in init.stderr
    print(
        f"{label}: demo {status}; a missing extra {'is' if advised else 'IS NOT'} explained; "
        f"{time.monotonic() - started_s:.0f} s",
        flush=True,
    )
    return demo.returncode == 0 and advised


def main():
    with TemporaryDirectory() as name:
        folder = Path(name)
        built = run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT, folder=folder)
        if built.returncode:
            sys.exit(built.stderr)
        sources = {"wheel": next(folder.glob("*.whl")), "git": f"git+{ROOT.as_uri()}"}
        worked = [try_install(label, source, folder) for label, source in sources.items()]
    return 0 if all(worked) else 1


if __name__ == "__main__":
    sys.exit(main())
