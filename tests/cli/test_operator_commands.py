"""status, history, show, pause, resume, abort, export and replay."""

import csv
import io
import json
import os
import re
import sys
from dataclasses import replace

import pytest

from orchestrator.campaign.readings.table import read_readings
from orchestrator.cli.app import main
from orchestrator.service.numerics import estimate_cycle
from orchestrator.service.store import schema
from tests.support import gridprobe
from tests.support.bit_rot import flip_bit
from tests.support.stored import AWKWARD, NOON, PERIOD, bare_cycle, example, moved, store
from tests.support.web import open_database, served_in_a_thread, weekly_campaign

FEEDER = "baran-wu-33"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the exit status, standard output and standard error."""
    monkeypatch.setenv("GRIDPROBE_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("COLUMNS", "200")

    def run(*arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["gridprobe", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def reports(tmp_path):
    """Two estimates, and then a skipped cycle."""
    campaign, report = example()
    skipped = bare_cycle(FEEDER, NOON + PERIOD, reason="[bold]odd\x1b[2J")
    reports = [moved(report, NOON - PERIOD), report, skipped]
    with open_database(tmp_path) as database:
        store(database, campaign, reports)
    return reports


def test_history_lists_and_filters(run, reports):
    code, out, _ = run("history")
    assert (code, out.count("expired"), "[bold]odd [2J" in out) == (0, 2, True)
    _, out, _ = run("history", "--bus", AWKWARD, "--until", "2026-06-01T12:00", "--json")
    assert json.loads(out)["cycle_id"] == reports[0].cycle_id
    assert json.loads(out)["load"]["p_kw"] in [x.p_kw for x in reports[0].loads if x.bus == AWKWARD]


def test_show_takes_an_id_its_end_or_latest(run, reports):
    code, out, _ = run("show", reports[1].cycle_id[-6:])
    assert (code, AWKWARD in out, "expired at" in out) == (0, True, True)
    code, out, _ = run("show", "--json")
    assert (code, json.loads(out)["cycle_id"]) == (1, reports[2].cycle_id)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["show", "%"], "There is no cycle '%'"),
        (["show", ""], "Several cycles"),
        (["history", "--feeder", "baran-wu-3"], "Did you mean 'baran-wu-33'"),
        (["history", "--bus", "99"], "no energised bus '99'"),
        (["history", "--since", "yesterday"], "write a time like"),
        (["export", "readings", "--format", "opendss"], "Use csv, xlsx or json"),
        (["export", "loads", "abc", "--since", "2026-01-01"], "not both"),
        (["export", "loads", "--out", "no/such/folder.csv"], "cannot be written"),
        (["history", "--data-dir", "no/such/folder"], "no such database"),
        (["pause", "--url", "ftp://"], "write the service's address"),
    ],
)
def test_bad_input_says_what_to_do(run, reports, arguments, words):
    code, out, err = run(*arguments)
    assert (code, out) == (2, "")
    assert words in err


def test_exported_loads_keep_names_as_text_and_state_their_validity(run, reports):
    rows = list(csv.DictReader(io.StringIO(run("export", "loads", "--since", "2026-01-01")[1])))
    assert len(rows) == 2 * len(reports[1].loads)
    assert [float(row["p_kw"]) for row in rows[:3]] == [x.p_kw for x in reports[1].loads[:3]]
    assert f"'{AWKWARD}" in [row["bus"] for row in rows]
    assert {row["estimate_valid"] for row in rows} == {"false"}
    document = json.loads(run("export", "loads", "--format", "json")[1])
    assert (document["cycle_id"], document["age_s"] > 0) == (reports[1].cycle_id, True)
    assert AWKWARD in [load["bus"] for load in document["loads"]]


def test_exported_readings_read_back_and_no_file_is_overwritten(run, reports, tmp_path):
    path = tmp_path / "readings.csv"
    assert run("export", "readings", "--out", path)[0] == 0
    assert set(read_readings(path)) == set(reports[1].readings)
    assert run("export", "loads", "--out", path)[0] == 2
    assert set(read_readings(path)) == set(reports[1].readings)
    assert run("export", "loads", "--out", path, "--force")[0] == 0


def test_export_of_a_network_says_how_old_and_how_faithful_it_is(run, reports, tmp_path):
    code, _, err = run("export", "loads", "--out", tmp_path / "case.dss")
    assert (code, "pu of the estimated voltages" in err) == (0, True)
    assert "EXPIRED at 2026-06-01 12:20:00" in (tmp_path / "case.dss").read_text()
    code, out, err = run("export", "loads", reports[2].cycle_id)
    assert (code, out, "has no loads" in err) == (1, "", True)


def test_replay_reproduces_an_estimate_and_notices_one_that_it_cannot(run, reports, tmp_path):
    campaign, report = example()
    code, out, _ = run("replay", "--json")
    assert (code, json.loads(out)["reproduced"]) == (0, True)
    replayed = [load["p_kw"] for load in json.loads(out)["loads"]]
    assert replayed == pytest.approx([load.p_kw for load in report.loads], abs=1e-6)

    first, *rest = report.readings
    altered = moved(report, NOON + 2 * PERIOD).with_(readings=(replace(first, u_pu=None), *rest))
    with open_database(tmp_path) as database:
        store(database, campaign, [altered])
    code, out, _ = run("replay", altered.cycle_id)
    assert (code, "Differs from the stored estimate" in out) == (1, True)
    assert run("replay", reports[2].cycle_id)[0] == 1


def test_replay_starts_from_the_stored_calibration_and_says_when_it_is_gone(run, tmp_path):
    campaign, first = example()
    _, learned = estimate_cycle(campaign, first, None)
    second = moved(first, NOON + PERIOD)
    second = second.with_(estimate=estimate_cycle(campaign, second, learned)[0])
    with open_database(tmp_path) as database:
        store(database, campaign, [second])
        with database.transaction(write=True) as connection:
            connection.execute(schema.cycles.update().values(calibration_at=NOON))
        code, out, _ = run("replay")
        assert (code, "keep_details_days" in out) == (1, True)
        with database.transaction(write=True) as connection:
            row = {"feeder": FEEDER, "learned_at": NOON, "content": learned}
            connection.execute(schema.calibrations.insert(), row)
        code, out, _ = run("replay")
        assert (code, "Reproduces the stored estimate" in out) == (0, True)


def test_controls_and_status_find_the_service_by_its_data_folder(run, tmp_path, monkeypatch):
    campaigns = [weekly_campaign(), weekly_campaign(name="south")]
    with served_in_a_thread(tmp_path, campaigns) as site:
        runners = site.service.runners.values()
        assert run("pause")[0] == 2
        assert run("pause", "--all", "--reason", "storm")[0] == 0
        assert [runner.paused.reason for runner in runners] == ["storm", "storm"]
        assert run("resume", "south")[0] == 0
        assert [bool(runner.paused) for runner in runners] == [True, False]
        code, out, err = run("resume", "no where", "south")
        assert (code, "south: resumed" in out, "no feeder 'no where'" in err) == (2, True, True)
        code, _, err = run("abort", "south")
        assert (code, "No cycle is running" in err) == (1, True)
        code, out, _ = run("status")
        assert (code, "north: Probing is paused: storm" in out, "0 of 4" in out) == (0, True, True)
        assert run("resume", "north", "--url", site.url, "--data-dir", tmp_path / "far")[0] == 2
        monkeypatch.setenv("GRIDPROBE_TOKEN", site.token)
        assert run("pause", "north", "--url", site.url, "--data-dir", tmp_path / "far")[0] == 0

    code, out, err = run("status", "north", "--json")
    assert (code, json.loads(out)["pause_reason"], "store alone" in err) == (1, "storm", True)
    code, _, err = run("pause")
    assert (code, "No service is listening" in err) == (1, True)


def test_readings_go_into_a_workbook_and_come_back(run, reports, tmp_path):
    assert run("export", "readings", "--out", tmp_path / "readings.xlsx")[0] == 0
    assert run("export", "readings", "--format", "xlsx")[0] == 2

    back = {(x.slot, x.bus): x.u_pu for x in read_readings(tmp_path / "readings.xlsx")}
    assert back == pytest.approx({(x.slot, x.bus): x.u_pu for x in reports[1].readings}, abs=1e-12)


def test_a_damaged_report_is_named_and_the_others_are_exported(run, reports, tmp_path):
    with open_database(tmp_path) as database:
        flip_bit(database, "report", schema.cycles.c.cycle_id == reports[1].cycle_id)

    code, out, err = run("export", "loads", "--since", "2026-01-01")
    assert (code, reports[0].cycle_id in out, reports[1].cycle_id in out) == (0, True, False)
    assert f"{reports[1].cycle_id} is left out: its stored report is damaged" in err
    code, out, _ = run("show", reports[1].cycle_id)
    assert (code, "damaged" in out) == (1, True)


@pytest.mark.parametrize(
    ("command", "too_heavy"),
    [
        ("--help", "numpy pydantic sqlalchemy structlog"),
        ("pause", "numpy sqlalchemy"),
        ("status", "alembic pyarrow scipy"),
        ("history", "alembic pyarrow scipy"),
    ],
)
@pytest.mark.usefixtures("reports")
def test_a_light_command_loads_no_library_that_it_does_not_need(command, too_heavy, tmp_path):
    settings = {"GRIDPROBE_DATA_DIR": str(tmp_path), "PYTHONPROFILEIMPORTTIME": "1"}
    result = gridprobe(command, env=os.environ | settings)

    loaded = set(re.findall(r"\| +(\w+)$", result.stderr, flags=re.MULTILINE))
    assert "typer" in loaded
    assert "Traceback" not in result.stderr
    assert loaded & set(too_heavy.split()) == set()
