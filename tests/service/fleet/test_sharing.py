"""Several services in this process, on a real PostgreSQL."""

import asyncio
from contextlib import AsyncExitStack

import httpx
import pytest

from orchestrator.service.fleet.sharing import Sharing
from orchestrator.service.store import schema
from orchestrator.service.store.database import StoreError
from orchestrator.service.store.ledger import DeposedError, Ledger
from tests.support.processes import until
from tests.support.web import open_database, served, weekly_campaign

NAMES = {"east", "north", "south", "west"}


@pytest.fixture
def url(postgres, monkeypatch):
    monkeypatch.setattr("orchestrator.service.fleet.sharing.RENEWALS", 100)  # only for speed
    return postgres.new_database()


def running(site):
    return {name for name, runner in site.service.runners.items() if runner.context.ledger.epoch}


def client(site):
    return httpx.AsyncClient(base_url=site.url, headers=site.bearer, trust_env=False, timeout=60)


async def test_feeders_are_shared_evenly_and_follow_the_broker_and_a_leaver(tmp_path, url):
    campaigns = [weekly_campaign(name=name) for name in NAMES]
    async with served(tmp_path, campaigns, url=url) as first:
        await until(lambda: running(first) == NAMES, "the first to take all")
        async with served(tmp_path, campaigns, url=url) as second:
            await until(lambda: len(running(first)) == len(running(second)) == 2, "even shares")
            assert running(first) | running(second) == NAMES
            with first.broker.outage():
                await until(lambda: running(second) == NAMES and not running(first), "a handover")
                assert first.service.problems() == ["the broker cannot be reached"]
            assert second.service.problems() == []
        await until(lambda: running(first) == NAMES, "the first to take them back")


async def test_a_standby_is_healthy_names_the_owner_and_can_pause_its_probe(tmp_path, url):
    campaigns, north = [weekly_campaign(slots=8)], "/api/v1/feeders/north"
    async with AsyncExitStack() as stack:
        owner = await stack.enter_async_context(
            served(tmp_path, campaigns, url=url, with_agents=True)
        )
        runner = await until(lambda: owner.service.runners.get("north"), "the owner")
        await until(lambda: len(runner.context.roster.online) == 4, "the agents")
        standby = await stack.enter_async_context(served(tmp_path, campaigns, url=url))
        http = await stack.enter_async_context(client(standby))

        overview = (await http.get(north)).json()
        refusal = await http.post(f"{north}/probe")
        assert (await http.get("/healthz")).status_code == 200
        assert overview["live"] is None
        assert (refusal.status_code, overview["owner"] in refusal.text) == (409, True)
        assert (await http.post("/api/v1/feeders/nowhere/pause")).status_code == 404

        runner.probe_now(by="desk")
        await until(lambda: runner.cycle and runner.cycle.timeline.current == "probe", "the probe")
        assert (await http.post(f"{north}/pause", json={"reason": "crew"})).json()["paused"]
        report = await until(lambda: runner.publisher.last_cycle, "the report")
        assert (report.status, report.reason) == ("aborted", "paused: crew")
        await http.post(f"{north}/resume")
        await until(lambda: not runner.paused, "the owner to resume")


async def test_a_lapsed_lease_goes_to_one_rival_though_its_holder_froze_in_a_write(tmp_path, url):
    campaign = weekly_campaign(lead_s=9)
    with open_database(tmp_path, url) as frozen_side, open_database(tmp_path, url) as database:
        holder, rivals = Sharing(frozen_side), [Sharing(database) for _ in range(4)]
        holder.fit_to([campaign])
        await holder.renew(["north"], (), True)
        old = Ledger(frozen_side, campaign)
        await old.take_over(holder.name)

        async def take_over():
            while not (heirs := [rival for rival in rivals if rival.held]):
                await asyncio.gather(*(rival.renew(["north"], (), True) for rival in rivals))
                await asyncio.sleep(0.1)
            (heir,) = heirs
            await Ledger(database, campaign).take_over(heir.name)

        with (
            pytest.raises(StoreError, match="idle-in-transaction"),
            frozen_side.transaction(write=True) as connection,
        ):
            connection.execute(schema.feeders.select().with_for_update())
            await asyncio.wait_for(take_over(), 60)
        with pytest.raises(DeposedError):
            await old.claim()
        with pytest.raises(DeposedError):
            await old.take_over(holder.name)
