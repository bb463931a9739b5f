"""Envelopes and what-if studies as users get them: by MQTT, HTTP and the command line."""

import asyncio
import csv
import json
from datetime import UTC, datetime

import httpx
import pytest
from typer.testing import CliRunner

from orchestrator import InputError
from orchestrator.cli.app import app
from orchestrator.cli.views.guidance import worth_of_cycle
from orchestrator.exports.tables import csv_lines
from orchestrator.protocol import report_parts, topics
from orchestrator.service.cycle.dispatch_period import period_of
from tests.support.line_tables import chain
from tests.support.stored import NOON, bare_cycle, estimated_cycle, guided, moved, store
from tests.support.virtual.loop import virtual
from tests.support.virtual.world import FEEDER, World
from tests.support.web import open_database, served_in_a_thread


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def retained(world):
    return json.loads(world.broker.retained[topics.report(FEEDER)])


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """A folder with a campaign, one cycle's readings, and a store of two cycles."""
    folder = tmp_path_factory.mktemp("small")
    campaign = chain(3).campaign(folder, [2, 3], kva=2500)
    report = guided(campaign, estimated_cycle(campaign))
    newest = guided(campaign, moved(report, datetime.now(UTC)))
    (folder / "readings.csv").write_text("".join(csv_lines("readings", [report], NOON)))
    with open_database(folder) as database:
        store(database, campaign, [report, bare_cycle("small", report.valid_until), newest])
    return folder, campaign, newest


@virtual
async def test_a_paused_cycle_still_publishes_guidance_and_says_that_it_did_not_probe(small):
    async def guide(_toy, report, last_estimate, _calibration):
        return period_of(small[1], report, last_estimate, None).guidance()

    world = World()
    world.numerics.guide = guide
    async with world.running():
        probed = await world.next_report()
        await world.runner.pause(by="test")
        await world.next_report()
        await asyncio.sleep(1)

    message = retained(world)
    assert probed.outlook.probed
    assert (message["status"], message["outlook"]["probed"]) == ("skipped", False)
    assert datetime.fromisoformat(message["outlook"]["measured_at"]) == probed.measured_at
    assert message["assurance"]["valid_until"] == message["valid_until"]
    assert [x["csip_aus"]["opModExpLimW"] > 0 for x in message["envelopes"]] == [True] * 2


@pytest.mark.parametrize("mishap", ["hangs", "crashes"])
@virtual
async def test_trouble_with_the_envelopes_never_costs_the_estimate(mishap):
    async def guide(*_):
        await asyncio.sleep(1e6 if mishap == "hangs" else 0)
        raise MemoryError

    world = World()
    world.numerics.guide = guide
    async with world.running():
        report = await world.next_report()
        assert world.runner.context.now() < report.dispatch_at

    assert (report.status, report.envelopes, world.stored()) == ("complete", (), [report])
    assert "envelopes" in report.guidance_problem


def test_envelopes_that_overfill_a_message_leave_its_loads_to_older_subscribers(small):
    whole = small[2].for_dispatcher(NOON)
    pieces = report_parts.split(whole, len(whole) - 1)
    summary = json.loads(pieces.summary)

    assert (summary["valid"], summary["loads"]) == (True, json.loads(whole)["loads"])
    assert "".join(json.loads(part)["text"] for part in pieces.parts) == whole.decode()
    assert (summary["parts"], "envelopes" in summary) == (len(pieces.parts), False)


def test_over_http(small):
    folder, _, newest = small
    with (
        served_in_a_thread(folder) as site,
        httpx.Client(base_url=f"{site.url}/api/v1/feeders/small", trust_env=False) as http,
    ):

        def what_if(setpoints):
            return http.post("/what-if", json={"setpoints": setpoints}, headers=site.bearer)

        latest = http.get("/envelopes").json()
        assert (latest["valid"], latest["cycle_id"]) == (True, newest.cycle_id)
        at_envelopes = {x["id"]: x["export_kw"] for x in latest["envelopes"]}
        assert what_if(at_envelopes).json()["within_limits"]
        assert what_if({"i2": -2500, "i3": -2500}).json()["breaches"][0]["kind"] == "undervoltage"

        refused = what_if({"i22": 1, "i3": 1e9})
        assert refused.status_code == 422
        assert "Did you mean 'i2'?" in refused.json()["detail"]
        assert "above its rating" in refused.json()["detail"]
        assert http.post("/what-if", json={"setpoints": {}}).status_code == 401

        points = http.get("/inverters/i3/history").json()["points"]
        assert [bool(x["envelope"] and x["response"]) for x in points] == [True, False, True]
        assert http.get("/inverters/m0/history").status_code == 404
        matrix = list(csv.DictReader(http.get("/response.csv").text.splitlines()))
        assert (len(matrix), matrix[-1]["bus"], matrix[-1]["inverter"]) == (8, "3", "i3")


def test_from_the_command_line(small):
    folder, _, newest = small
    files = folder / "campaign.yaml", folder / "readings.csv"
    stored = json.loads(invoke("envelopes", "--data-dir", folder, "--json").stdout)
    assert stored["envelopes"] == [x.model_dump() for x in newest.envelopes]
    assert "undervoltage at 3" in " ".join(invoke("envelopes", *files).stdout.split())
    assert "Nothing was measured" in invoke("envelopes", files[0]).stdout

    safe = invoke("what-if", files[0], "--cycles", files[1], "--set", "i3=100,-20", "--json")
    assert json.loads(safe.stdout)["setpoints"]["i3"] == {"p_kw": 100, "q_kvar": -20}
    unsafe = invoke("what-if", *files, "--set", "i3=-2500", "--set", "i2=-2500")
    assert (safe.exit_code, unsafe.exit_code, "Not safe" in unsafe.stdout) == (0, 1, True)
    assert invoke("response", *files).stdout.startswith("bus,phase,inverter,du_dp_pu_per_kw")


@pytest.mark.parametrize("setting", ["i3", "i3=", "i3=5kW", "i3=1,2,3", "i3=inf", "=5"])
def test_a_bad_setpoint_on_the_command_line(small, setting):
    with pytest.raises(InputError, match=r"such as inv-1=5\.5|finite number|no inverter ''"):
        invoke("what-if", small[0] / "campaign.yaml", "--set", setting)


def test_a_cycle_is_worth_the_export_that_it_adds_to_the_feeder_files(small):
    _, campaign, newest = small
    words = worth_of_cycle(campaign, newest).plain

    assert f"{sum(x.export_kw for x in newest.envelopes):.1f} kW of export is known" in words
    assert "kW more than the feeder file alone allows" in words
    assert "it risks overvoltage at 3" in words
