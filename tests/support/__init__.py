"""Helpers that tests in several folders share."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
NO_SHARED = "../shared is absent"
CONFIGS = ROOT / "configs"
GRIDPROBE = str(Path(sys.executable).with_name("gridprobe"))


def gridprobe(*arguments, timeout_s=180, **options):
    """Run the installed command to its end."""
    command = [GRIDPROBE, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout_s, **options)
