"""Promise 6 of docs/safety.md, held against what a dispatcher really receives."""

import asyncio
import json
import math
from datetime import datetime

from orchestrator.protocol import topics
from orchestrator.protocol.clock import monotonic
from orchestrator.service.reporting.notices import Cause
from tests.support.dispatcher import whole_report
from tests.support.virtual.world import FEEDER

EXPLANATIONS = {
    Cause.NO_BROKER, Cause.REPORT_UNDELIVERED, Cause.REPORT_OVERDUE, Cause.REPORT_UNCONFIRMED,
    Cause.FEEDER_STOPPED, Cause.NO_REPORT_YET,
}  # fmt: skip
OBSTACLES = (
    "service loss", "service delay", "service duplication", "service partition", "service crash",
    "broker outage", "store outage", "report denied",
)  # fmt: skip
REORDERING = ("service delay", "service duplication")
CLOCK_FAULTS = ("service clock_skew", "service clock_jump")
LONGEST_DELAY_S = 20
CALM_S = 8
"""This long after the last obstacle, an explanation is no longer enough."""
DELIVERY_S = 5


class DispatchWatch:
    def __init__(self, world, history):
        self._world, self._history = world, history
        self._messages = {}
        self._held = None
        self._newest = None
        self._seen = set()
        self._overtaken_s = -math.inf
        self.violations = []
        world.broker.taps.append(self._receive)

    async def run(self):
        """Looks just before each dispatch, by the service's clock, which may jump."""
        clock, period_s = self._world.server.clock, self._world.campaign.period_s
        while True:
            left_s = period_s - clock() % period_s
            if left_s < 0.02:
                self.violations += self._at_dispatch(round(clock() + left_s))
            await asyncio.sleep(min(5, left_s - 0.01) if left_s >= 0.02 else 0.1)

    def _receive(self, topic, payload):
        if topic.startswith(topics.report(FEEDER)):
            self._messages[topic] = payload
        if topic == topics.report(FEEDER):
            self._held = whole_report(self._messages, FEEDER) or self._held
            self._check_order(json.loads(payload))

    def _check_order(self, message):
        rank = message["dispatch_at"], message["revision"]
        is_new = message["cycle_id"] not in self._seen
        self._seen.add(message["cycle_id"])
        set_back = is_new and self._history.struck(CLOCK_FAULTS, since_s=0)
        if self._newest is None or rank >= self._newest or set_back:
            self._newest = rank
        elif self._history.struck(REORDERING, monotonic() - LONGEST_DELAY_S):
            self._overtaken_s = monotonic()
        else:
            self.violations.append(f"the older report {rank} replaced {self._newest}")

    def _at_dispatch(self, dispatch):
        world, history = self._world, self._history
        if not world.server.alive:  # Prometheus tells the operator that
            return
        causes = {notice.cause for notice in world.server.service.status(FEEDER).notices}
        if not (_covers(self._held, dispatch) or causes & EXPLANATIONS):
            yield f"no report at {monotonic():.0f} s, and the operator was not told why"
        if history.struck(OBSTACLES, monotonic() - CALM_S) or history.struck(CLOCK_FAULTS, 0):
            return
        if monotonic() < self._overtaken_s + DELIVERY_S:  # by a copy that the network held up
            return
        stored = [r for r in world.stored() if r.dispatch_at.timestamp() == dispatch]
        news_at = [e.at.timestamp() for e in world.events if hasattr(e, "report")]
        if max(news_at, default=0) > dispatch - DELIVERY_S or not stored:
            return
        if not _covers(self._held, dispatch):
            yield f"no report at {monotonic():.0f} s, though nothing stood in its way"
        elif stored[0].has_estimate and self._held["revision"] < stored[0].revision:
            yield f"the estimate of {stored[0].cycle_id} was stored and never published"
        retained = whole_report(world.broker.retained, FEEDER)
        if not (_covers(retained, dispatch) or Cause.REPORT_NOT_RETAINED in causes):
            yield f"no retained report at {monotonic():.0f} s, and the operator was not told why"


def _covers(report, dispatch):
    return report and datetime.fromisoformat(report["valid_until"]).timestamp() > dispatch
