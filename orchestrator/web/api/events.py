"""Live events, as a stream of server-sent events."""

import asyncio
import json
from collections.abc import AsyncIterator

from fastapi import APIRouter
from fastapi.responses import StreamingResponse

from orchestrator.exports.tables import Stamp
from orchestrator.service.reporting.events import CycleEvent, Event
from orchestrator.web.api.parameters import FeederFilter, problems
from orchestrator.web.backend import Backend, BackendDep

KEEP_ALIVE_S = 15.0

router = APIRouter(tags=["events"], responses=problems(401))


class EventStream(StreamingResponse):
    media_type = "text/event-stream"


@router.get("/events", response_class=EventStream)
async def stream_events(backend: BackendDep, feeder: FeederFilter = None) -> EventStream:
    """Of this process's feeders. `kind`: step, cycle, missed, revised, agent, control or health.

    Nothing is replayed, and a slow reader loses the oldest: read the state after connecting.
    """
    return EventStream(_stream(backend, feeder), headers={"X-Accel-Buffering": "no"})


async def _stream(backend: Backend, feeder: str | None) -> AsyncIterator[str]:
    with backend.service.events.subscribe() as events:
        closing = asyncio.create_task(backend.closing.wait())
        arrival = asyncio.create_task(events.get())
        try:
            yield ": connected\n\n"
            while not closing.done():
                done, _ = await asyncio.wait(
                    (arrival, closing), timeout=KEEP_ALIVE_S, return_when=asyncio.FIRST_COMPLETED
                )
                if arrival not in done:
                    yield ": alive\n\n"
                    continue
                event, arrival = arrival.result(), asyncio.create_task(events.get())
                if feeder in (None, event.feeder):
                    yield f"event: {event.kind}\ndata: {_brief(event)}\n\n"
        finally:
            arrival.cancel()
            closing.cancel()


def _brief(event: Event) -> str:
    fields = event.model_dump(mode="json", exclude={"report"})
    if isinstance(event, CycleEvent):
        fields |= Stamp.of(event.report, event.at).model_dump(mode="json")
    return json.dumps(fields)
