"""`check`, `plan` and `advise` from the command line."""

import json

import pytest
from typer.testing import CliRunner

from orchestrator import InputError
from orchestrator.cli.app import app
from tests.support import CONFIGS, gridprobe
from tests.support.line_tables import chain, hub, table


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def words(result):
    return " ".join(result.stdout.split())


def test_check_prints_one_json_line_and_exits_with_1_when_not_identifiable(tmp_path):
    path = table([(0, 1), (0, 2), (0, 3)]).campaign_file(tmp_path, [3], slots=2)
    done = gridprobe("check", path, "--json")
    (line,) = done.stdout.splitlines()
    report = json.loads(line)
    assert (done.returncode, report["identifiable"]) == (1, False)
    assert (report["theorem"]["holds"], report["theorem"]["min_slots"]) == (True, 2)
    assert "Seen only as a sum: 1, 2" in words(invoke("check", path))


def test_check_names_the_buses_with_too_few_neighbours(tmp_path):
    result = invoke("check", hub(3).campaign_file(tmp_path, [1], slots=2))
    assert "Too few neighbours: 2, 3, 4 on 1" in words(result)
    assert "The least that is certified is 4 slots" in words(result)


def test_plan_shows_setpoints_and_takes_the_feeders_state(tmp_path):
    path, state = chain(3).campaign_file(tmp_path, [2], slots=4), tmp_path / "state.yaml"
    state.write_text("forecast: {'3': {p_kw: 2000, q_kvar: 900}}")
    plan = json.loads(invoke("plan", path, "--json").stdout)
    shown = words(invoke("plan", path))
    assert f"{plan['schedules'][0]['setpoints'][3]['q_kvar']:.1f}" in shown
    assert "already outside" not in shown
    assert "already outside 0.95 to 1.05 pu" in words(invoke("plan", path, "--state", state))


def test_advise_gives_the_fewest_devices_and_the_next_few(tmp_path):
    path = chain(7).campaign_file(tmp_path, [1], slots=2)
    advice = json.loads(invoke("advise", path, "--json", "-k", 2).stdout)
    assert (len(advice["certificate"]["buses"]), len(advice["additions"])) == (2, 2)
    assert "add 2 meters" in words(invoke("advise", path))


@pytest.mark.parametrize(("command", "label"), [("check", "matched to"), ("plan", "step limit")])
@pytest.mark.parametrize("moving", [True, False])
def test_plot_draws_a_picture(tmp_path, command, label, moving):
    path = CONFIGS / "orchard-road.yaml" if moving else chain(2).campaign_file(tmp_path)
    invoke(command, path, "--plot", tmp_path / "picture.svg")
    assert label in (tmp_path / "picture.svg").read_text()


@pytest.mark.parametrize(("name", "cause"), [("a.txt", "end the name"), ("no/a.png", "no folder")])
def test_a_bad_plot_file_is_refused_before_the_work(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        invoke("check", "unread.yaml", "--plot", tmp_path / name)


def test_check_and_advise_take_a_meter_history(tmp_path):
    path, history = (
        chain(3).campaign_file(tmp_path, [2], slots=2, uncertainty={}),
        tmp_path / "ami.csv",
    )
    hours = [f"2026-01-{1 + k // 24:02}T{k % 24:02}:00:00Z,{20 + k % 7},30,25" for k in range(120)]
    history.write_text("\n".join(["time,1,2,3", *hours]))
    assert "With a typical history" in words(invoke("check", path))
    assert "This meter history brings" in words(invoke("check", path, "--meter-history", history))
    assert "A flow meter at" in words(invoke("advise", path, "--meter-history", history, "-k", 0))
    with pytest.raises(InputError, match=r"missing\.csv"):
        invoke("check", path, "--meter-history", tmp_path / "missing.csv")
