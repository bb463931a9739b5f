"""Stored cycles: lists, whole reports, and their readings and loads as JSON or tables."""

import json
from datetime import datetime
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import create_model

from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.sections.limits import Limits
from orchestrator.errors import InputError
from orchestrator.exports import workbook
from orchestrator.exports.tables import Stamp, Subject, csv_lines
from orchestrator.probing.estimation.results import BusLoad, Power, Result
from orchestrator.service.report import CycleReport, CycleStatus
from orchestrator.service.store import queries
from orchestrator.service.store.cycles import read_report
from orchestrator.web.api.parameters import (
    Cursor,
    FeederFilter,
    Name,
    Since,
    Until,
    found,
    problems,
)
from orchestrator.web.backend import Backend, BackendDep

router = APIRouter(prefix="/cycles", tags=["cycles"], responses=problems(401, 404, 503))


class Cycles(Result):
    cycles: list[queries.CycleSummary]
    next_cursor: str | None


class Loads(Stamp):
    loads: tuple[BusLoad, ...]
    total: Power | None


class Readings(Stamp):
    readings: tuple[Reading, ...]


class _BesideTheReport(Loads):
    limits: Limits
    true_loads: dict[str, tuple[float, float]]
    """Only in a simulation: kW and kvar by bus."""


_REPORT_FIELDS: dict[str, Any] = {
    name: (field.annotation, field) for name, field in CycleReport.model_fields.items()
}
Cycle = create_model("Cycle", __base__=_BesideTheReport, **_REPORT_FIELDS)
"""Describes `CycleReport.public` to OpenAPI."""


@router.get("")
async def list_cycles(
    backend: BackendDep,
    feeder: FeederFilter = None,
    status: Annotated[CycleStatus | None, Query(description="By default, all but running.")] = None,
    since: Since = None,
    until: Until = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    cursor: Cursor = None,
) -> Cycles:
    """Newest dispatch first."""
    wanted = queries.Selection(feeder, status, since, until, limit, cursor)
    page = await backend.read(lambda c: queries.list_cycles(c, wanted, backend.now()))
    return Cycles(cycles=page.items, next_cursor=page.next_cursor)


@router.get("/{cycle_id}", response_model=Cycle)
async def get_cycle(backend: BackendDep, cycle_id: Name) -> Response:
    """As `run --json` prints it, with the limits of its time."""
    report = await stored_report(backend, cycle_id)
    runner = backend.service.runners.get(report.feeder)
    live = runner.cycle if runner and report.status == "running" else None
    if live and live.report.cycle_id == cycle_id:  # its draft is further on than the store
        report = live.report.with_(timeline=live.timeline.steps)
    setup = await backend.read(partial(queries.setup_of_cycle, cycle_id=cycle_id))
    campaign = await backend.campaign(found(setup, "cycle", cycle_id))
    truth = backend.true_loads.get(cycle_id, {})
    extras = {
        "limits": campaign.limits.model_dump(),
        "true_loads": {bus: (kva.real, kva.imag) for bus, kva in truth.items()},
    }
    content = await backend.compute(lambda: json.dumps(report.public(backend.now()) | extras))
    return Response(content, media_type="application/json")


@router.get("/{cycle_id}/loads")
async def get_loads(backend: BackendDep, cycle_id: Name) -> Loads:
    """Empty unless the cycle gave a good estimate."""
    return loads_of(await stored_report(backend, cycle_id), backend.now())


@router.get("/{cycle_id}/readings")
async def get_readings(backend: BackendDep, cycle_id: Name) -> Readings:
    report = await stored_report(backend, cycle_id)
    return Readings(**dict(Stamp.of(report, backend.now())), readings=report.readings)


@router.get(
    "/{cycle_id}/{subject}.csv",
    response_class=Response,
    responses={200: {"content": {"text/csv": {}}}},
)
async def get_csv(backend: BackendDep, cycle_id: Name, subject: Subject) -> Response:
    report = await stored_report(backend, cycle_id)
    content = await backend.compute(lambda: "".join(csv_lines(subject, [report], backend.now())))
    disposition = f'attachment; filename="{report.cycle_id}-{subject}.csv"'
    return Response(content, media_type="text/csv", headers={"Content-Disposition": disposition})


@router.get(
    "/{cycle_id}/{subject}.xlsx",
    response_class=Response,
    responses={200: {"content": {workbook.MEDIA_TYPE: {}}}, **problems(501)},
)
async def get_workbook(backend: BackendDep, cycle_id: Name, subject: Subject) -> Response:
    """The same table, for a spreadsheet. It needs the xlsx extra."""
    report = await stored_report(backend, cycle_id)
    try:
        content = await backend.compute(lambda: workbook.xlsx(subject, [report], backend.now()))
    except InputError as error:
        raise HTTPException(501, str(error)) from None
    headers = {"Content-Disposition": f'attachment; filename="{report.cycle_id}-{subject}.xlsx"'}
    return Response(content, media_type=workbook.MEDIA_TYPE, headers=headers)


async def stored_report(backend: Backend, cycle_id: str) -> CycleReport:
    return found(await backend.read(partial(read_report, cycle_id=cycle_id)), "cycle", cycle_id)


def loads_of(report: CycleReport, now: datetime) -> Loads:
    total = report.estimate.total if report.estimate and report.has_estimate else None
    return Loads(**dict(Stamp.of(report, now)), loads=report.loads, total=total)
