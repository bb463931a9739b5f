"""The path of the agents' results into the store."""

import asyncio
from collections.abc import Callable

from orchestrator.protocol import messages
from orchestrator.service.cycle.context import Context
from orchestrator.service.store.database import StoreError


class ResultIntake:
    """A writer that stores every result, early or late, and only then sends its receipt."""

    def __init__(self, context: Context, on_stored: Callable[[], None]) -> None:
        self._context = context
        self._on_stored = on_stored
        self._waiting: dict[tuple[str, str], messages.Result] = {}
        self._arrived = asyncio.Event()
        self._writing = asyncio.Lock()

    def hear(self, agent: str, event: messages.Event) -> None:
        if isinstance(event, messages.Result) and self._context.channel.admits(agent, "results"):
            self._waiting.setdefault((event.cycle_id, agent), event)
            self._arrived.set()

    async def run(self) -> None:
        while True:
            await self._arrived.wait()
            self._arrived.clear()
            await self.flush()

    async def flush(self) -> None:
        """One transaction for all that has arrived. Without a receipt, an agent sends again."""
        async with self._writing:
            batch, self._waiting = self._waiting, {}
            if not batch:
                return
            try:
                known = await self._context.ledger.add_results(batch)
            except StoreError as error:
                self._context.log.error("store_failed", cause=str(error))
                return
            for cycle_id, agent in batch:
                if cycle_id in known:
                    self._context.channel.send(agent, messages.Stored(cycle_id=cycle_id))
                else:
                    self._context.channel.refuse(agent, "unknown_cycle", cycle_id)
            if known:
                self._on_stored()
