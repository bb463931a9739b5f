"""A runner's work between cycles: polling the agents, recovering the history, and pruning it."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from orchestrator.protocol import messages
from orchestrator.protocol.clock import SteadyClock, monotonic
from orchestrator.service.cycle.context import Context
from orchestrator.service.reporting.publisher import Publisher
from orchestrator.service.runner import recovery
from orchestrator.service.store.database import StoreError
from orchestrator.service.store.ledger import DeposedError

POLL_EVERY_S = 30.0
LEAST_POLL_GAP_S = 1.0
PRUNE_EVERY_S = 6 * 3600.0
LATE_BATCH_S = 1.0
BROKER_WAIT_S = 3.0
FIRST_AGENT_WAIT_S = 45.0
NEXT_AGENT_WAIT_S = 5.0
REST_WAIT_S = 180.0


class Maintenance:
    """The background tasks of one feeder, which wait while a cycle runs."""

    def __init__(self, context: Context, publisher: Publisher) -> None:
        self._context = context
        self._publisher = publisher
        self._idle = asyncio.Event()
        self._connected = asyncio.Event()
        self._newcomer = asyncio.Event()
        self._late_results = asyncio.Event()
        self._revising = asyncio.Lock()

    def hear(self, agent: str, event: messages.Event) -> None:
        if isinstance(event, messages.Hello) and self._context.channel.admits(agent, "hellos"):
            self._newcomer.set()

    def on_connect(self) -> None:
        self._connected.set()
        self._newcomer.set()

    def revise_soon(self) -> None:
        self._late_results.set()

    @property
    def idle(self) -> bool:
        return self._idle.is_set()

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Start no maintenance while a cycle needs the agents, the store and the workers."""
        self._idle.clear()
        try:
            yield
        finally:
            self._idle.set()

    async def get_ready(self, *, wait_for_agents: bool) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._context.numerics.warm_up())
            with suppress(TimeoutError):
                async with asyncio.timeout(None if wait_for_agents else BROKER_WAIT_S):
                    await self._connected.wait()
            await self.try_to_recover_history()
            if wait_for_agents:
                await self._wait_for_agents()

    async def recover_history(self, before: float) -> None:
        await recovery.close_unfinished(self._context, self._publisher)
        await recovery.record_missed(self._context, self._publisher, before)
        self.revise_soon()

    async def try_to_recover_history(self) -> None:
        with self._logging_store_errors():
            await self.recover_history(self._context.schedule.first_in_reach(self._context.clock()))

    async def revise(self) -> None:
        async with self._revising:
            with self._logging_store_errors():
                while await recovery.revise_one(self._context, self._publisher):
                    await self._idle.wait()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_polling())
            tasks.create_task(self._keep_revising())
            tasks.create_task(self._keep_pruning())

    async def _wait_for_agents(self) -> None:
        """Until all are online and rested, or no more seem to be coming."""
        context = self._context
        expected = len(context.campaign.devices)
        context.log.info("waiting_for_agents", expected=expected)
        most_seen, give_up_s = 0, monotonic() + FIRST_AGENT_WAIT_S
        while True:
            clock = SteadyClock.set_by(context.clock)
            present = await context.roster.call(clock)
            if len(present) > most_seen:
                most_seen, give_up_s = len(present), monotonic() + NEXT_AGENT_WAIT_S
            if len(present) == expected or monotonic() >= give_up_s:
                break
            await self._await_newcomer(min(LEAST_POLL_GAP_S, give_up_s - monotonic()))
        rest_s = max((each.status.ready_in_s for each in present.values()), default=0.0)
        if rest_s:
            context.log.info("waiting_for_rest", seconds=round(rest_s, 1))
            await asyncio.sleep(
                min(rest_s, REST_WAIT_S) + context.campaign.effective_reply_timeout_s
            )

    async def _keep_polling(self) -> None:
        while True:
            await self._idle.wait()
            await self._context.roster.call(SteadyClock.set_by(self._context.clock))
            await asyncio.sleep(LEAST_POLL_GAP_S)
            await self._await_newcomer(POLL_EVERY_S)

    async def _await_newcomer(self, most_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(most_s):
                await self._newcomer.wait()
        self._newcomer.clear()

    async def _keep_revising(self) -> None:
        while True:
            await self._late_results.wait()
            await asyncio.sleep(LATE_BATCH_S)
            await self._idle.wait()
            self._late_results.clear()
            await self.revise()

    async def _keep_pruning(self) -> None:
        while True:
            await self._idle.wait()
            with self._logging_store_errors():
                if removed := await self._context.ledger.prune(self._context.now()):
                    self._context.log.info("cycles_pruned", cycles=removed)
            await asyncio.sleep(PRUNE_EVERY_S)

    @contextmanager
    def _logging_store_errors(self) -> Iterator[None]:
        try:
            yield
        except DeposedError:
            raise
        except StoreError as error:
            self._context.log.error("store_failed", cause=str(error))
