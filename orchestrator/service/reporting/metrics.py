"""Prometheus metrics. Labels are feeders and fixed words, so their number stays small."""

from collections.abc import Callable, Iterator, Sequence

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from orchestrator.service.reporting.events import ControlEvent, CycleEvent, Event
from orchestrator.service.reporting.status import FeederStatus

STEP_BUCKETS_S = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 60, 120)

_GAUGES: dict[str, tuple[str, Callable[[FeederStatus], float | None]]] = {
    "healthy": ("1 unless /healthz fails for this feeder.", lambda s: not s.problems),
    "broker_connected": ("1 while the broker is connected.", lambda s: s.broker_connected),
    "paused": ("1 while the feeder is paused.", lambda s: s.paused_since is not None),
    "campaign_refused": (
        "1 while a changed campaign is invalid, and the old one goes on.",
        lambda s: s.refused_change is not None,
    ),
    "agents": ("Devices in the campaign.", lambda s: len(s.agents)),
    "agents_online": (
        "Devices that answered the last poll.",
        lambda s: sum(a.online for a in s.agents),
    ),
    "agents_alarmed": (
        "Devices whose return to nominal has failed or is unconfirmed.",
        lambda s: sum(a.alarm is not None for a in s.agents),
    ),
    "clock_offset_max_seconds": (
        "The largest wall-clock offset of an online agent.",
        lambda s: max((abs(a.clock_offset_s or 0) for a in s.agents if a.online), default=None),
    ),
    "estimate_age_seconds": (
        "The age of the readings behind the last good estimate.",
        lambda s: s.last_estimate.age_s if s.last_estimate else None,
    ),
    "estimate_valid": (
        "1 while the last good estimate is valid.",
        lambda s: s.last_estimate is not None and s.last_estimate.valid,
    ),
    "next_dispatch_timestamp_seconds": (
        "The dispatch of the next cycle to start.",
        lambda s: s.next_dispatch_at.timestamp(),
    ),
}


class Metrics(Collector):
    """The service's Prometheus registry.

    Gauges are read from the live status, so collect them on the event loop.
    """

    def __init__(self, statuses: Callable[[], Sequence[FeederStatus]]) -> None:
        self._statuses = statuses
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self._cycles = self._counter("cycles", "Cycles by how they first ended.", "status")
        self._controls = self._counter("controls", "Operator controls.", "action")
        self._revisions = self._counter("revisions", "Cycles changed by late readings.")
        self._dropped = self._counter("dropped_samples", "Samples that were late or unusable.")
        self._curtailed = self._counter("curtailed_kwh", "Energy that plans set out to curtail.")
        self._step_s = Histogram(
            "gridprobe_step_seconds",
            "The length of each step of a cycle.",
            ["step"],
            buckets=STEP_BUCKETS_S,
            registry=self.registry,
        )

    def observe(self, event: Event) -> None:
        if isinstance(event, ControlEvent):
            self._controls.labels(event.feeder, event.action).inc()
        elif isinstance(event, CycleEvent) and event.kind == "revised":
            self._revisions.labels(event.feeder).inc()
        elif isinstance(event, CycleEvent):
            report = event.report
            self._cycles.labels(event.feeder, report.status).inc()
            self._dropped.labels(event.feeder).inc(len(report.dropped))
            if report.plan and report.interval:
                self._curtailed.labels(event.feeder).inc(max(0.0, report.plan.curtailed_kwh))
            for step in report.timeline:
                if step.ended_at:
                    took_s = (step.ended_at - step.began_at).total_seconds()
                    self._step_s.labels(step.step).observe(took_s)

    def collect(self) -> Iterator[Metric]:
        statuses = self._statuses()
        for name, (meaning, read) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"gridprobe_{name}", meaning, labels=["feeder"])
            for status in statuses:
                if (value := read(status)) is not None:
                    gauge.add_metric([status.feeder], float(value))
            yield gauge
        notices = GaugeMetricFamily(
            "gridprobe_notice",
            "1 for each thing that needs attention, with its cause in words.",
            labels=["feeder", "level", "cause"],
        )
        for status in statuses:
            for level, cause in sorted({(each.level, each.cause) for each in status.notices}):
                notices.add_metric([status.feeder, level, cause], 1)
        yield notices
        refused = CounterMetricFamily(
            "gridprobe_refused_messages", "Messages refused, by cause.", labels=["feeder", "cause"]
        )
        for status in statuses:
            for cause, count in status.refused_messages.items():
                refused.add_metric([status.feeder, cause], count)
        yield refused

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"gridprobe_{name}", meaning, ["feeder", *labels], registry=self.registry)
