"""The agents of one cycle, and the exchange with them from arming to their results."""

import random
from collections.abc import Callable, Mapping

from orchestrator.protocol import messages
from orchestrator.service.agents.channel import Channel
from orchestrator.service.agents.replies import ATTEMPTS, Replies


class AgentSession:
    """The exchange with the agents of one cycle: plans, commits, aborts and results."""

    def __init__(
        self,
        channel: Channel,
        cycle_id: str,
        reply_timeout_s: float,
        on_trip: Callable[[str], object],
    ) -> None:
        self._channel = channel
        self._cycle_id = cycle_id
        self._reply_timeout_s = reply_timeout_s
        self._on_trip = on_trip
        self._addressed: tuple[str, ...] = ()
        self._verdicts: Replies[messages.Verdict] = Replies(())
        self._commits: Replies[None] = Replies(())
        self._results: Replies[messages.Result] = Replies(())

    @property
    def results(self) -> Mapping[str, messages.Result]:
        return self._results.received

    def hear(self, agent: str, event: messages.Event) -> None:
        if isinstance(event, messages.Hello | messages.Status) or event.cycle_id != self._cycle_id:
            return
        if isinstance(event, messages.Verdict):
            self._verdicts.put(agent, event)
            if event.committed:
                self._commits.put(agent, None)
            return
        if agent in self._results.missing and (
            isinstance(event, messages.Tripped) or event.outcome == "tripped"
        ):
            self._on_trip(f"{agent} tripped: {event.reason}")
        if isinstance(event, messages.Result):
            self._results.put(agent, event)

    async def arm(self, plans: Mapping[str, messages.Plan]) -> None:
        self._addressed = tuple(plans)
        self._verdicts = Replies(plans)
        await self._verdicts.ask(lambda a: self._channel.send(a, plans[a]), self._reply_timeout_s)

    def unarmed(self) -> dict[str, str]:
        """Why each agent that was sent a plan has not accepted it."""
        reasons = dict.fromkeys(self._verdicts.missing, "it did not answer its plan")
        for agent, verdict in self._verdicts.received.items():
            if verdict.refusal:
                reasons[agent] = f"it refused its plan ({verdict.refusal}): {verdict.detail}"
        return reasons

    def commit(self, agents: list[str]) -> None:
        self._commits, self._results = Replies(agents), Replies(agents)
        self._send_commits(agents)

    async def confirm_committed(self) -> None:
        """Repeat the commit until all have acknowledged it. The caller says when it is too late.

        Some agents never acknowledge. The order varies, or they might always fill a short queue.
        """
        order = random.Random(0)
        while self._commits.missing:
            await self._commits.wait(self._reply_timeout_s / 8)
            silent = list(self._commits.missing)
            self._send_commits(order.sample(silent, len(silent)))

    def _send_commits(self, agents: list[str]) -> None:
        commit = messages.Commit(cycle_id=self._cycle_id)
        for agent in agents:
            self._channel.send(agent, commit)

    async def collect(self) -> None:
        await self._results.wait(ATTEMPTS * self._reply_timeout_s)

    def call_off(self, reason: str) -> None:
        """Tell everyone who may be armed or probing to stop."""
        for agent in self._addressed:
            if agent not in self.results:
                self._abort(agent, reason)

    async def confirm_stopped(self, reason: str) -> None:
        """A result shows that its agent has stopped. Tell the others again."""
        await self._results.wait(self._reply_timeout_s / 4)
        await self._results.ask(lambda agent: self._abort(agent, reason), self._reply_timeout_s / 4)

    def _abort(self, agent: str, reason: str) -> None:
        abort = messages.Abort(cycle_id=self._cycle_id, reason=reason[: messages.MAX_TEXT])
        self._channel.send(agent, abort)
