"""One of the trials, from its files to its score, through the command line."""

import json
import subprocess
import sys

from tests.support import gridprobe


def test_a_backtest_of_the_34_bus_trial_beats_load_allocation(shared, tmp_path):
    def script(name, *arguments):
        command = [sys.executable, shared / "trials" / name, *arguments]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    script("make_trial.py", "ieee34", tmp_path, "--seed", "1", "--day", "200")
    files = [tmp_path / name for name in ("campaign.yaml", "readings.csv", "meter_history.csv")]
    options = "--meter-history", files[2], "--plot", tmp_path / "score.png", "--json"
    run = gridprobe("backtest", *files[:2], *options, timeout_s=600)
    assert run.returncode == 0, run.stderr
    assert "allocation by meter history" in run.stderr
    assert (tmp_path / "score.png").stat().st_size > 20_000
    assert len(json.loads(run.stdout.splitlines()[-1])["envelopes"]) == 14

    (tmp_path / "results").write_text(run.stdout)
    words = script("score_trial.py", tmp_path, "--results", tmp_path / "results").split()
    figures = dict(zip(words[::2], map(float, words[1::2]), strict=True))
    assert figures["good"] == 1
    assert figures["error"] < 0.7 * figures["history_error"]
    assert 0.92 <= figures["coverage"] <= 0.98
    assert figures["u_coverage"] >= 0.9
    assert figures["false_findings"] <= 0.05
    assert figures["response_error"] < figures["file_response_error"]
