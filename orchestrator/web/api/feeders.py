"""Feeders: their state, agents, diagram, latest loads and the history of each load."""

from datetime import datetime
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Response

from orchestrator.probing.estimation.results import Result
from orchestrator.service.reporting.status import AgentStatus
from orchestrator.service.store import queries
from orchestrator.service.store.database import StoreError
from orchestrator.web.api.cycles import Loads, loads_of, stored_report
from orchestrator.web.api.parameters import STORABLE, Cursor, Name, Since, Until, found, problems
from orchestrator.web.backend import Backend, BackendDep
from orchestrator.web.diagram import Diagram, diagram_of
from orchestrator.web.overview import Overview

router = APIRouter(prefix="/feeders", tags=["feeders"], responses=problems(401, 404, 503))


class Fleet(Result):
    at: datetime
    simulated: bool
    feeders: list[Overview]


class Agents(Result):
    agents: tuple[AgentStatus, ...]


class History(Result):
    feeder: str
    bus: str | None
    points: list[queries.HistoryPoint]
    """Newest first, with one for every cycle that ended."""
    next_cursor: str | None
    true_loads: dict[str, tuple[float, float]]
    """Only in a simulation: kW and kvar by cycle id."""


@router.get("")
async def list_feeders(backend: BackendDep) -> Fleet:
    """Every feeder in the store, whichever process runs it."""
    feeders = await overviews(backend)
    return Fleet(at=backend.now(), simulated=backend.simulated, feeders=feeders)


@router.get("/{feeder}")
async def get_feeder(backend: BackendDep, feeder: Name) -> Overview:
    return found(next(iter(await overviews(backend, feeder)), None), "feeder", feeder)


@router.get("/{feeder}/agents")
async def list_agents(backend: BackendDep, feeder: Name) -> Agents:
    """Presence and clocks, which only the process that runs the feeder knows."""
    status = found(backend.service.status(feeder), "feeder running here named", feeder)
    return Agents(agents=status.agents)


@router.get("/{feeder}/diagram", response_model=Diagram)
async def get_diagram(backend: BackendDep, feeder: Name) -> Response:
    campaign = await backend.campaign(await setup_of(backend, feeder))
    content = await backend.compute(lambda: diagram_of(campaign).model_dump_json())
    return Response(content, media_type="application/json")


@router.get("/{feeder}/loads")
async def get_latest_loads(backend: BackendDep, feeder: Name) -> Loads:
    """The most recent good estimate, which may have expired: see `valid`."""
    latest = (await get_feeder(backend, feeder)).last_estimate
    cycle_id = found(latest, "estimate yet for", feeder).cycle_id
    return loads_of(await stored_report(backend, cycle_id), backend.now())


@router.get("/{feeder}/history")
async def get_load_history(
    backend: BackendDep,
    feeder: Name,
    bus: Annotated[
        str | None, Query(pattern=STORABLE, description="By default, the unmetered total.")
    ] = None,
    since: Since = None,
    until: Until = None,
    limit: Annotated[int, Query(ge=1, le=5000)] = 504,
    cursor: Cursor = None,
) -> History:
    setup = await setup_of(backend, feeder)
    wanted = queries.Selection(feeder, since=since, until=until, limit=limit, cursor=cursor)
    page = await backend.read(lambda c: queries.load_history(c, wanted, bus, backend.now()))
    if bus is not None and not any(point.load for point in page.items):
        found((await backend.campaign(setup)).grid.phase_nodes.get(bus), "bus", bus)
    truths = {}
    for point in page.items:
        truth = backend.true_loads.get(point.cycle_id, {})
        if parts := [kva for name, kva in truth.items() if bus in (None, name)]:
            truths[point.cycle_id] = sum(parts).real, sum(parts).imag
    return History(
        feeder=feeder, bus=bus, points=page.items, next_cursor=page.next_cursor, true_loads=truths
    )


async def overviews(backend: Backend, only: str | None = None) -> list[Overview]:
    """Without the store, this process's own feeders still show, so that they can be paused."""
    now, service = backend.now(), backend.service
    try:
        stored = await backend.read(lambda c: queries.list_feeders(c, now, only))
    except StoreError as error:
        own = [status for status in service.statuses() if only in (None, status.feeder)]
        if not own:
            raise
        return [Overview.without_store(status, str(error)) for status in own]
    return [Overview.of(each, service.status(each.feeder), now) for each in stored]


async def setup_of(backend: Backend, feeder: str) -> str:
    setup = await backend.read(partial(queries.setup_of_feeder, feeder=feeder))
    return found(setup, "feeder", feeder)
