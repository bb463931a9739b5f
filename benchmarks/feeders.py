"""Every public feeder through `init`, `check` and one `demo` cycle, and against its own solver.

Usage: python -m benchmarks.feeders [PART_OF_A_NAME ...]
"""

import json
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from orchestrator.grid.importers import read_feeder
from tests.support import SHARED, gridprobe
from tests.support.reference_solvers import largest_difference_pu, shared_feeders

HEADINGS = (
    "Feeder",
    "Nodes",
    "From its own solver, pu",
    "Identifiable",
    "Demo cycle",
    "Error against the file's",
    "All three, s",
)
TIMEOUT_S = 1200


def row(name, folder):
    """The table's cells, and whether all went well."""
    path, campaign = SHARED / "feeders" / name, Path(folder) / "campaign.yaml"
    feeder = read_feeder(path)
    difference_pu = largest_difference_pu(feeder, path)
    started_s = time.monotonic()
    init = gridprobe("init", path, "--out", campaign, "--force", timeout_s=TIMEOUT_S)
    check = gridprobe("check", campaign, "--json", timeout_s=TIMEOUT_S)
    demo = gridprobe("demo", "--feeder", path, "--cycles", 1, "--json", timeout_s=TIMEOUT_S)
    for result in (init, check, demo):
        if result.returncode and (result is not check or not check.stdout):
            print(name, result.args[1], result.stdout[:400], result.stderr[-800:], file=sys.stderr)
    identifiable = json.loads(check.stdout or "{}").get("identifiable")
    cycle = json.loads(demo.stdout or "{}")
    errors = cycle.get("simulation", {})
    ratio = errors.get("estimate_error_kva", float("nan")) / errors.get("feeder_file_error_kva", 1)
    cells = (
        name,
        f"{len(feeder.nodes):,}",
        f"{difference_pu:.0e}",
        {True: "yes", False: "no", None: "failed"}[identifiable],
        cycle.get("status", "failed"),
        f"{ratio:.2f}",
        f"{time.monotonic() - started_s:.0f}",
    )
    worked = not init.returncode and identifiable is not None and not demo.returncode
    return cells, worked and difference_pu < 1e-5


def main(parts):
    names = [name for name in shared_feeders() if not parts or any(p in name for p in parts)]
    print("|", " | ".join(HEADINGS), "|\n" + "|---" * len(HEADINGS) + "|")
    good = 0
    for name in names:
        with TemporaryDirectory() as folder:
            cells, worked = row(name, folder)
        good += worked
        print("|", " | ".join(cells), "|", flush=True)
    print(f"\n{good} of {len(names)} work")
    return 0 if 0 < good == len(names) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
