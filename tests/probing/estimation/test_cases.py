"""Against the reference estimates, whose readings OpenDSS and pandapower made."""

import json
import subprocess
import sys

from tests.support import GRIDPROBE, gridprobe


def test_every_shared_case_matches_its_reference(shared):
    command = [sys.executable, shared / "score_cases.py", "--gridprobe", GRIDPROBE]
    run = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "15 of 15 cases match" in run.stdout


def test_the_table_shows_loads_and_zip_warning(shared):
    case = shared / "cases" / "ieee13-phasor-pmu"
    run = gridprobe("estimate", case / "campaign.yaml", case / "readings.csv", "--zip")
    assert run.returncode == 0
    assert "447.01 ± 0.14" in run.stdout
    assert "ill-posed" in run.stdout


def test_readings_far_coarser_than_stated_give_no_loads_and_exit_1(shared, tmp_path):
    exact = shared / "cases" / "bw33-magnitude-exact"
    rows = [row.split(",") for row in (exact / "readings.csv").read_text().splitlines()]
    for row in rows[1:]:
        row[3] = f"{float(row[3]):.4f}"
    (rounded := tmp_path / "rounded.csv").write_text("\n".join(map(",".join, rows)))
    run = gridprobe("estimate", exact / "campaign.yaml", rounded, "--json")
    result = json.loads(run.stdout)
    assert (run.returncode, result["good"], result["loads"]) == (1, False, [])
    assert "uncertainty" in run.stderr
