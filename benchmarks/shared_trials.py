"""The trials of ../shared: their draws, their scripts as modules, and their score."""

import importlib
import json
import sys
from statistics import fmean
from unittest.mock import patch

from tests.support import SHARED

DAYS = (100, 200, 330, 45, 160, 260)
"""By draw. The first three are the trials' own."""
TRIALS = ("ieee34", "ieee123", "european-lv", "iowa")


def trials_module(name):
    with patch.object(sys, "path", [str(SHARED / "trials"), *sys.path]):
        return importlib.import_module(name)


def score(folder, results):
    """Their scorer's figures, and the share of the last responses that are in their intervals."""
    truth = json.loads((folder / "truth.json").read_text())["response"]
    last = next(result for result in reversed(results) if result["good"])
    inside = [
        abs(said[f"du_d{axis}_pu_per_{unit}"] - true)
        <= 1.96 * said[f"du_d{axis}_sigma_pu_per_{unit}"]
        for said in last["response"]
        for axis, unit, true in zip("pq", ("kw", "kvar"), truth[said["id"]], strict=True)
    ]
    figures = trials_module("score_trial").score(folder, results)
    return figures | {"response_coverage": fmean(inside)}
