"""The starting, stopping and restarting of each feeder's runner."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

from orchestrator.campaign.model import Campaign
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.link import Link
from orchestrator.service.fleet.sharing import Sharing
from orchestrator.service.reporting.events import Event
from orchestrator.service.runner.runner import STORE_RETRY_S, FeederRunner
from orchestrator.service.store.database import StoreError
from orchestrator.service.store.ledger import DeposedError

CRASH_RETRY_S = 10.0
HANDOVER_RENEWALS = 3  # a feeder is handed over only if its next cycle is this many away


class Supervisor:
    """The owner of one runner for each feeder that this process is to run.

    A runner's failure ends that runner alone, and another takes its place.
    """

    def __init__(
        self,
        campaigns: Iterable[Campaign],
        new_runner: Callable[[Campaign], FeederRunner],
        link: Link,
        sharing: Sharing | None,
    ) -> None:
        self.campaigns = {campaign.name: campaign for campaign in campaigns}
        self.runners = {} if sharing else {n: new_runner(c) for n, c in self.campaigns.items()}
        self._new_runner = new_runner
        self._link = link
        self._sharing = sharing
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._refusals: Mapping[str, str] = {}
        self._changed = asyncio.Event()
        self._cycles: int | None = None
        self._ended: Counter[str] = Counter()
        self._starting_now: set[str] = set()
        """Those that `now` still applies to. It does not to one that another service has run."""

    def update(self, campaigns: Iterable[Campaign], refusals: Mapping[str, str]) -> None:
        """Each change takes effect once its feeder is between cycles."""
        before, self.campaigns = self.campaigns, {each.name: each for each in campaigns}
        names = before.keys() | self.campaigns.keys()
        changed = any(before.get(name) is not self.campaigns.get(name) for name in names)
        if changed or refusals != self._refusals:
            self._changed.set()
        self._refusals = refusals

    def count(self, event: Event) -> None:
        if event.kind == "cycle":
            self._ended[event.feeder] += 1
            self._starting_now.discard(event.feeder)

    async def run(self, *, now: bool, cycles: int | None) -> None:
        self._cycles, self._starting_now = cycles, set(self.campaigns if now else ())
        began_s, sharing = monotonic(), self._sharing
        async with asyncio.TaskGroup() as group:
            while True:
                self._changed.clear()
                if sharing:
                    await self._renew(sharing, began_s)
                self._reconcile(group)
                if cycles and not (self._tasks or self._wanted()):
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(sharing.renew_every_s if sharing else None):
                        await self._changed.wait()

    def _wanted(self) -> set[str]:
        limit = self._cycles
        return {name for name in self.campaigns if limit is None or self._ended[name] < limit}

    async def _renew(self, sharing: Sharing, began_s: float) -> None:
        sharing.fit_to(self.campaigns.values())
        notice_s = HANDOVER_RENEWALS * sharing.renew_every_s
        idle = [name for name, runner in self.runners.items() if runner.is_idle_for(notice_s)]
        await sharing.renew(self._wanted() | set(self._tasks), idle, self._link.connected)
        if monotonic() > began_s + 2 * sharing.lease_s:  # a dead forerunner's lease has lapsed
            self._starting_now &= set(sharing.held)
        self._starting_now -= sharing.handed_to_us

    def _reconcile(self, group: asyncio.TaskGroup) -> None:
        sharing = self._sharing
        ours = self._wanted() & set(sharing.held) if sharing else self._wanted()
        for name in ours | set(self.runners):
            task = self._tasks.get(name)
            if task and task.done():
                del self._tasks[name]
            elif task:
                self._update_runner(self.runners[name], task, group)
                continue
            if name in ours:
                self._start(name, group, fresh=task is not None)
            else:
                self.runners.pop(name).context.log.info("feeder_stopped")
        for name, runner in self.runners.items():
            runner.refused_change = self._refusals.get(name)

    def _update_runner(
        self, runner: FeederRunner, task: asyncio.Task[None], group: asyncio.TaskGroup
    ) -> None:
        campaign, sharing = runner.context.campaign, self._sharing
        if sharing and campaign.name not in sharing.held:
            if not task.cancelling():
                task.cancel()
            return
        if self.campaigns.get(campaign.name) is not campaign:
            runner.retire()
        if sharing and not sharing.problem and sharing.held[campaign.name] != bool(runner.paused):
            group.create_task(runner.follow_stored_pause())

    def _start(self, name: str, group: asyncio.TaskGroup, *, fresh: bool) -> None:
        earlier = self.runners.get(name)
        if fresh or earlier is None:
            self.runners[name] = self._new_runner(self.campaigns[name])
            if earlier:
                self.runners[name].inherit_from(earlier)
        self._tasks[name] = group.create_task(self._run(name, self.runners[name]))
        self._tasks[name].add_done_callback(lambda _: self._changed.set())

    async def _run(self, name: str, runner: FeederRunner) -> None:
        log, retry_s = runner.context.log, 0.0
        try:
            await runner.run(
                now=name in self._starting_now,
                cycles=self._cycles and self._cycles - self._ended[name],
                lease_holder=self._sharing.name if self._sharing else None,
            )
        except* DeposedError:
            log.warning("feeder_deposed")
            runner.publisher.last_cycle = None  # another service may have published a newer one
            retry_s = STORE_RETRY_S
        except* StoreError as failures:
            runner.stopped_by = f"the store failed: {failures.exceptions[0]}"
            log.error("store_failed", cause=str(failures.exceptions[0]))
            retry_s = STORE_RETRY_S
        except* Exception as failures:
            runner.stopped_by = repr(failures.exceptions[0])
            log.exception("feeder_crashed")
            retry_s = CRASH_RETRY_S
        if retry_s and not self._tasks[name].cancelling():
            await asyncio.sleep(retry_s)
