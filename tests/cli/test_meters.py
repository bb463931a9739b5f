"""`gridprobe meters`: what was understood, held against the head meter."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from typer.testing import CliRunner

from orchestrator import load_campaign
from orchestrator.campaign.readings.reading import Reading
from orchestrator.cli.commands.meters import app
from orchestrator.service.report import Interval
from orchestrator.service.store.database import Database, database_url
from tests.support.meter_exports import as_csv
from tests.support.small_feeder import write_campaign
from tests.support.stored import bare_cycle, store

START = datetime(2024, 6, 1, tzinfo=UTC)
STEP = timedelta(minutes=30)
MAP = "meter,bus\nMTR0001,2\nMTR0002,2\nMTR0003,4"

_random = np.random.default_rng(0)
_shape = 40 + 15 * np.sin(np.arange(144) * np.pi / 24)
KW = (_shape[:, None] * _random.lognormal(0, 0.15, (144, 3))).round(2)
HEAD_KW = {
    START + (k + 0.6) * STEP: 1.03 * KW[k].sum() * _random.lognormal(0, 0.03)
    for k in range(30, 110, 2)
}


def campaign(folder, meter_map=MAP, **keys):
    """The history is in kWh, stamped at the start in UTC, and does not say so."""
    rows = ([f"{START + k * STEP:%F %R}", *(kw / 2), 1] for k, kw in enumerate(KW))
    header = ["timestamp", "MTR0001", "MTR0002", "MTR0003", "MTR0099"]
    (folder / "ami.csv").write_text(as_csv([header, *rows]))
    (folder / "map.csv").write_text(meter_map)
    readings = ([x.isoformat(), 1, 1, 1.0, kw, 0] for x, kw in HEAD_KW.items())
    header = ["time", "slot", "bus", "u_pu", "p_kw", "q_kvar"]
    (folder / "readings.csv").write_text(as_csv([header, *readings]))
    right = {"map": "map.csv", "unit": "kWh", "stamped": "start", "zone": "UTC"}
    return write_campaign(folder, meter_history="ami.csv", meter_data=right | keys)


def meters(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_a_sound_history_is_described_and_agrees_with_the_head(tmp_path):
    arguments = campaign(tmp_path), "--readings", tmp_path / "readings.csv"
    result = meters(*arguments, "--json", "--plot", tmp_path / "meters.svg")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["warnings"], report["load_share"]) == (0, [], 1)
    assert (report["start"], report["end"]) == ("2024-06-01T00:00:00Z", "2024-06-04T00:00:00Z")
    assert (report["interval_s"], report["units"], report["values"]) == (1800, ["kWh"], 432)
    assert (report["meters"], report["unmatched_meters"]) == (3, 1)
    assert report["buses"][0]["mean_kw"] == pytest.approx(KW[:, :2].sum(axis=1).mean())
    assert (report["head"]["verdict"], report["head"]["shift_s"]) == ("agrees", 0)
    assert report["head"]["ratio"] == pytest.approx(1 / 1.03, abs=0.02)
    assert "Gaps by bus" in (plot := (tmp_path / "meters.svg").read_text())
    shown = meters(*arguments).output
    assert "30 minutes, stamped at the start" in shown
    assert "MTR" not in shown + result.output + plot


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        ({"unit": "kW"}, "looks like kWh read as kW"),
        ({"unit": "Wh"}, "looks like kWh read as Wh"),
        ({"stamped": "end"}, "30 min too early: check meter_data.stamped"),
        ({"zone": "Europe/London"}, "1 h too early: check meter_data.zone"),
        ({"zone": "UTC-6"}, "6 h too late"),
    ],
)
def test_the_head_meter_shows_a_wrong_unit_or_clock(tmp_path, slip, advice):
    result = meters(campaign(tmp_path, **slip), "--readings", tmp_path / "readings.csv", "--json")
    head = json.loads(result.stdout)["head"]
    assert (result.exit_code, head["verdict"]) == (1, "disagrees")
    assert advice in head["message"]


def test_the_services_stored_cycles_stand_in_for_a_readings_file(tmp_path):
    path = campaign(tmp_path, unit="kW")
    reports = [
        bare_cycle(
            "small",
            time,
            interval=Interval(start_at=time, end_at=time, response_s=0),
            readings=[Reading(1, "1", "", 1.0, None, kw, 0.0)],
        )
        for time, kw in HEAD_KW.items()
    ]
    with Database.open(database_url(tmp_path / "data", None)) as database:
        store(database, load_campaign(path), reports)
    head = json.loads(meters(path, "--data-dir", tmp_path / "data", "--json").stdout)["head"]
    assert (head["verdict"], head["cycles"]) == ("disagrees", len(HEAD_KW))


def test_what_is_unmatched_is_counted_and_named_only_on_request(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = campaign(tmp_path, MAP + "\nMTR0004,4", unit="MWh")
    report = json.loads(meters(path, "--json").stdout)
    assert (report["silent_meters"], report["unmatched_buses"]) == (1, ["4"])
    assert report["load_share"] == pytest.approx(120 / 210)
    assert report["head"]["verdict"] == "not checked"
    silent, unit = report["warnings"]
    assert "these rows of the map: 5." in silent
    assert "times the feeder file's load on their buses" in unit
    assert meters(path, "--show-ids").stdout.endswith("unmatched\tMTR0099\nsilent\tMTR0004\n")
