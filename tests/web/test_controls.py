"""Controls, events and health, on a running service."""

import asyncio
import json
from contextlib import asynccontextmanager

import httpx
from structlog.testing import capture_logs

from orchestrator.service.store.database import StoreError
from tests.support.processes import until
from tests.support.stored import store
from tests.support.web import served, weekly_campaign

NORTH = "/api/v1/feeders/north"


@asynccontextmanager
async def operating(data_dir, campaign=None, **options):
    async with (
        served(data_dir, [campaign or weekly_campaign()], **options) as site,
        httpx.AsyncClient(
            base_url=site.url, headers=site.bearer, trust_env=False, timeout=60
        ) as http,
    ):
        yield site, http


async def next_event(lines, **wanted):
    async with asyncio.timeout(60):
        async for line in lines:
            event = json.loads(line.removeprefix("data:")) if line.startswith("data:") else {}
            if event and wanted.items() <= event.items():
                return event
            assert event.get("kind") != "cycle", event["reason"]
    raise AssertionError(f"the stream ended before {wanted}")


async def test_a_pause_is_logged_and_survives_a_restart(tmp_path):
    with capture_logs() as logs:
        async with operating(tmp_path) as (_, http):
            answer = await http.post(f"{NORTH}/pause", json={"reason": "crew", "operator": "ops"})
    assert answer.json() == {"feeder": "north", "paused": True}
    [logged] = (log for log in logs if log["event"] == "control")
    assert (logged["action"], logged["by"], logged["reason"]) == (
        "pause",
        "ops at 127.0.0.1",
        "crew",
    )

    async with operating(tmp_path) as (site, http):
        await until(lambda: site.service.runners["north"].paused, "the pause to be read back")
        attention = (await http.get(NORTH)).json()["attention"]
        assert "Probing is paused: crew" in [notice["message"] for notice in attention]
        refusal = await http.post(f"{NORTH}/probe")
        assert (refusal.status_code, "paused: crew" in refusal.text) == (409, True)
        assert (await http.post(f"{NORTH}/resume")).json()["paused"] is False


async def test_probe_now_and_abort_show_in_the_event_stream(tmp_path):
    async with (
        operating(tmp_path, with_agents=True) as (site, http),
        http.stream("GET", "/api/v1/events", params={"feeder": "north"}) as stream,
    ):
        lines, roster = stream.aiter_lines(), site.service.runners["north"].context.roster
        await until(lambda: len(roster.online) == 4, "the agents")
        assert (await http.post(f"{NORTH}/abort")).status_code == 409
        assert (await http.post(f"{NORTH}/probe")).status_code == 200
        step = await next_event(lines, kind="step", step="probe")
        running = (await http.get(f"/api/v1/cycles/{step['cycle_id']}")).json()
        assert (running["status"], running["timeline"][-1]["step"]) == ("running", "probe")
        assert (await http.get("/api/v1/cycles")).json()["cycles"] == []
        assert (await http.post(f"{NORTH}/abort", json={"reason": "why not"})).status_code == 200
        ended = await next_event(lines, kind="cycle")
        assert (ended["status"], ended["valid"]) == ("aborted", False)
        assert "why not" in ended["reason"]
        agents = (await http.get(f"{NORTH}/agents")).json()["agents"]
        assert [agent["clock_offset_s"] is not None for agent in agents] == [True] * 4


async def test_an_open_stream_ends_cleanly_with_the_service(tmp_path):
    async with httpx.AsyncClient(trust_env=False, timeout=60) as http:
        async with served(tmp_path) as site:
            request = http.build_request("GET", f"{site.url}/api/v1/events")
            stream = await http.send(request, stream=True)
        assert (await stream.aread()).startswith(b": connected")


async def test_a_pause_that_cannot_be_stored_still_holds_and_says_so(tmp_path, monkeypatch):
    async def full(*_, **__):
        raise StoreError("database or disk is full")

    async with operating(tmp_path) as (site, http):
        monkeypatch.setattr(site.service.database, "run", full)
        answer = await http.post(f"{NORTH}/pause")
        assert (answer.status_code, "a restart would undo it" in answer.text) == (503, True)
        [feeder] = (await http.get("/api/v1/feeders")).json()["feeders"]
        assert feeder["paused_since"]
        assert "the store cannot be read" in feeder["attention"][0]["message"]
        assert (await http.get("/api/v1/cycles")).status_code == 503


async def test_controls_refuse_what_they_cannot_do(tmp_path):
    async with operating(tmp_path) as (site, http):
        store(site.service.database, weekly_campaign(name="elsewhere"))
        assert (await http.post("/api/v1/feeders/elsewhere/pause")).status_code == 409
        assert (await http.post("/api/v1/feeders/nowhere/pause")).status_code == 404
        for body in ({"reason": "two\nlines"}, {"reason": "x" * 501}, {"raeson": "typo"}):
            assert (await http.post(f"{NORTH}/pause", json=body)).status_code == 422
        assert not site.service.runners["north"].paused


async def test_a_blackout_is_shown_and_refuses_a_probe(tmp_path):
    whole_day = {"start": "04:00", "end": "04:00", "time_zone": "Asia/Kolkata", "reason": "works"}
    async with operating(tmp_path, weekly_campaign(blackouts=[whole_day])) as (_, http):
        notice = (await http.get(NORTH)).json()["attention"][-1]["message"]
        assert (
            notice == "The next cycle falls in a blackout from 04:00 to 04:00 Asia/Kolkata: works"
        )
        assert (await http.post(f"{NORTH}/probe")).status_code == 409
        assert (await http.get("/healthz")).status_code == 200


async def test_health_fails_when_the_broker_is_lost_or_cycles_stop(tmp_path):
    async with operating(tmp_path) as (site, http):
        assert (await http.get("/healthz")).status_code == 200
        with site.broker.outage():
            lost = await http.get("/healthz")
            assert (lost.status_code, "broker" in lost.text) == (503, True)
            assert 'gridprobe_healthy{feeder="north"} 0.0' in (await http.get("/metrics")).text
        assert (await http.get("/healthz")).status_code == 200
        site.service.runners["north"].active_s -= 3 * weekly_campaign().period_s
        stopped = await http.get("/healthz")
        assert (stopped.status_code, "no cycle has ended" in stopped.text) == (503, True)
