"""A feeder's pause, which holds in memory at once and is shared through the store."""

import asyncio

from orchestrator.service.store.ledger import Ledger, Pause


class PauseState:
    """Whether a feeder is paused. A pause holds in memory at once, even if the store fails."""

    def __init__(self, ledger: Ledger) -> None:
        self.pause: Pause | None = None
        self._ledger = ledger
        self._unsaved = False
        self._storing = asyncio.Lock()

    def inherit_from(self, earlier: "PauseState") -> None:
        self.pause, self._unsaved = earlier.pause, earlier._unsaved

    def impose(self, pause: Pause) -> None:
        """Follow it with `sync`."""
        self.pause, self._unsaved = self.pause or pause, True

    async def lift(self) -> None:
        async with self._storing:
            unsaved, self._unsaved = self._unsaved, False
            try:
                await self._ledger.set_pause(None)
            except BaseException:
                self._unsaved |= unsaved
                raise
            if not self._unsaved:  # else it was paused again meanwhile
                self.pause = None

    async def sync(self) -> None:
        """Save a pause that the store lacks, and otherwise take the store's word."""
        async with self._storing:
            if self._unsaved:
                self._unsaved = not await self._ledger.set_pause(self.pause)
                return
            stored = await self._ledger.pause()
            if not self._unsaved:
                self.pause = stored
