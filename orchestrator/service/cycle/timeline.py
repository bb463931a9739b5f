"""The steps of a cycle as they happen: kept for its record, logged, and sent to watchers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from orchestrator.protocol.clock import SteadyClock
from orchestrator.service.cycle.context import Context
from orchestrator.service.report import StepName, StepTime, utc
from orchestrator.service.reporting.events import StepEvent


@dataclass
class Note:
    """What a step came to, in a few words."""

    text: str = ""


class Timeline:
    """The steps of one cycle so far. Each is logged and announced as it begins and ends."""

    def __init__(self, context: Context, cycle_id: str, clock: SteadyClock) -> None:
        self._context = context
        self._cycle_id = cycle_id
        self._clock = clock
        self.steps: tuple[StepTime, ...] = ()

    @property
    def current(self) -> StepName | None:
        return self.steps[-1].step if self.steps else None

    @contextmanager
    def step(self, name: StepName) -> Iterator[Note]:
        note = Note()
        self.steps += (StepTime(step=name, began_at=utc(self._clock.now())),)
        self._announce()
        try:
            yield note
        finally:
            ending = {"ended_at": utc(self._clock.now()), "detail": note.text}
            self.steps = (*self.steps[:-1], self.steps[-1].model_copy(update=ending))
            self._announce()

    def _announce(self) -> None:
        step = self.steps[-1]
        if step.ended_at:
            took_s = round((step.ended_at - step.began_at).total_seconds(), 3)
            facts = {"step": step.step, "took_s": took_s, "detail": step.detail}
            self._context.log.info("step_ended", cycle=self._cycle_id, **facts)
        else:
            self._context.log.info("step_began", cycle=self._cycle_id, step=step.step)
        self._context.events.emit(
            StepEvent(
                feeder=self._context.campaign.name,
                at=step.ended_at or step.began_at,
                cycle_id=self._cycle_id,
                step=step.step,
                ended=step.ended_at is not None,
                detail=step.detail,
            )
        )
