"""The operator's controls. The guard has checked the token, and the runner logs each one."""

from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Request
from fastapi.security import HTTPBearer
from pydantic import BaseModel, ConfigDict, Field

from orchestrator.probing.estimation.results import Result
from orchestrator.service.runner.runner import FeederRunner
from orchestrator.service.store.database import StoreError
from orchestrator.web.api.feeders import get_feeder
from orchestrator.web.api.parameters import Name, problems
from orchestrator.web.backend import Backend, BackendDep

_ONE_LINE = r"^[^\x00-\x1f\x7f-\x9f]*$"

router = APIRouter(
    prefix="/feeders/{feeder}",
    tags=["controls"],
    dependencies=[Depends(HTTPBearer(auto_error=False))],  # declares the scheme in OpenAPI
    responses=problems(401, 403, 404, 409, 413, 503),
)


class Order(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    reason: str = Field(default="", max_length=500, pattern=_ONE_LINE)
    operator: str = Field(default="", max_length=64, pattern=_ONE_LINE)
    """Logged as given, beside the caller's address."""


class Outcome(Result):
    feeder: str
    paused: bool


async def _runner(backend: BackendDep, feeder: Name) -> FeederRunner:
    if runner := backend.service.runners.get(feeder):
        return runner
    owner = (await get_feeder(backend, feeder)).owner
    remedy = f"Ask the service {owner}, or pause it from here." if owner else "Ask the one that is."
    raise HTTPException(409, f"This process is not running {feeder}. {remedy}")


async def _signed(request: Request, order: Order | None = None) -> dict[str, str]:
    order = order or Order()
    address = request.client.host if request.client else "an unknown address"
    return {"by": f"{order.operator or 'operator'} at {address}", "reason": order.reason}


Runner = Annotated[FeederRunner, Depends(_runner)]
Signed = Annotated[dict[str, str], Depends(_signed)]


@router.post("/pause")
async def pause(backend: BackendDep, feeder: Name, order: Signed) -> Outcome:
    """Abort any running cycle, and skip all cycles until resumed, across restarts."""
    if await _is_elsewhere(backend, feeder):
        await backend.service.set_paused_elsewhere(feeder, True, **order)
        return Outcome(feeder=feeder, paused=True)
    runner = await _runner(backend, feeder)
    try:
        await runner.pause(**order)
    except StoreError as error:
        detail = f"Paused, but a restart would undo it, as the store failed: {error}"
        raise HTTPException(503, detail) from error
    return _outcome(runner)


@router.post("/resume")
async def resume(backend: BackendDep, feeder: Name, order: Signed) -> Outcome:
    if await _is_elsewhere(backend, feeder):
        await backend.service.set_paused_elsewhere(feeder, False, **order)
        return Outcome(feeder=feeder, paused=False)
    runner = await _runner(backend, feeder)
    await runner.resume(**order)
    return _outcome(runner)


@router.post("/probe")
async def probe_now(runner: Runner, order: Signed) -> Outcome:
    """Start a cycle now, unless one is running or a pause or blackout holds."""
    runner.probe_now(**order)
    return _outcome(runner)


@router.post("/abort")
async def abort(runner: Runner, order: Signed) -> Outcome:
    """End the running cycle, and send every inverter back to nominal."""
    runner.abort(**order)
    return _outcome(runner)


async def _is_elsewhere(backend: Backend, feeder: str) -> bool:
    """Whether another service runs it, or may be about to."""
    if feeder in backend.service.runners or not backend.service.database.shared:
        return False
    await get_feeder(backend, feeder)
    return True


def _outcome(runner: FeederRunner) -> Outcome:
    return Outcome(feeder=runner.context.campaign.name, paused=runner.paused is not None)
