"""The promises of docs/safety.md, held against the devices' own record of a schedule."""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

from orchestrator.service.cycle.screening import screen
from tests.support.virtual.devices import CALL_S, KVA
from tests.support.virtual.world import FEEDER, LIMITS

CLOCK_S = 0.135
"""The clock error that the toy campaign allows: 15% of a slot's settled 0.9 s."""
SLACK_S = 4 * CALL_S
NOT_THE_AGENTS_TROUBLE = ("size limit", "no retention", "report denied", "damaged calibration")
NOTICE_S = 2.5 * LIMITS.watch_every_s
"""The longest between two reads of the voltage, when a step comes between them."""


@dataclass
class Probe:
    """One inverter's steps under one plan."""

    agent: str
    plan: object
    sent_s: float
    steps: list
    ended_s: float = math.inf

    def __str__(self):
        return f"{self.agent} in {self.plan.cycle_id}"

    @property
    def began_s(self):
        return self.steps[0].at_s

    @property
    def genuine(self):
        return self.plan.cycle_id.startswith(FEEDER)


def violations(world, history):
    probes = _probes(world, history)
    history.stored = {r.cycle_id: world.stored_cycle(r.cycle_id) for r in world.stored()}
    checks = [
        back_at_nominal,
        own_limits,
        true_times,
        nothing_lost,
        every_dispatch_once,
        nobody_misled,
    ]
    found = [f"an exception was logged: {error}" for error in history.errors]
    for number, check in enumerate(checks, start=1):
        found += [f"promise {number}: {each}" for each in check(world, history, probes)]
    return found


def back_at_nominal(world, history, probes):
    for probe in probes:
        crashes = history.spans["agent crash", probe.agent]
        due_s = _true_start(world, probe) + probe.plan.duration_s + CLOCK_S
        restart_s = None
        for crashed_s, _ in crashes:
            if probe.sent_s < crashed_s < probe.steps[-1].at_s - SLACK_S:
                yield f"{probe} stepped after its agent had crashed"
            if probe.sent_s < crashed_s < probe.ended_s:
                restart_s = min(restart_s or math.inf, _end_of(crashes, crashed_s))
        if restart_s:  # a device with no timer of its own has to wait for its agent
            due_s = min(due_s, restart_s) if world.inverters[probe.agent].has_timer else restart_s
        if probe.ended_s > due_s + SLACK_S:
            yield f"{probe} was off nominal until {probe.ended_s:.3f}, not {due_s:.3f}"


def own_limits(world, history, probes):
    for probe in probes:
        if defect := history.forbidden.get(probe.steps[0].setpoint.q_kvar):
            yield f"{probe} obeyed a plan that was {defect}"
        if any(math.hypot(s.setpoint.p_kw, s.setpoint.q_kvar) > KVA for s in probe.steps):
            yield f"{probe} went over its rating"
        if any(later.slot <= earlier.slot for earlier, later in pairwise(probe.steps)):
            yield f"{probe} repeated a slot"
        yield from _excursions(world, history, probe, probes)
    for agent in world.inverters:
        own = [probe for probe in probes if probe.agent == agent]
        for earlier, later in pairwise(own):
            if later.began_s < earlier.ended_s + LIMITS.min_rest_s - SLACK_S:
                yield f"{later} began before its rest was over"


def _excursions(world, history, tripping, probes):
    if _slowed(history, tripping.agent) or history.spans["agent crash", tripping.agent]:
        return  # it cannot be quicker than its device, or act while it is dead
    for rose_s, fell_s in history.spans["excursion", tripping.agent]:
        due_s = max(rose_s, tripping.began_s) + NOTICE_S + SLACK_S
        if due_s > fell_s or rose_s > tripping.ended_s:
            continue
        if tripping.ended_s > due_s:
            yield f"{tripping} went on through a voltage excursion"
        if _news_can_travel(history, tripping.sent_s, due_s + SLACK_S):
            for other in probes:
                same_cycle = other.plan.cycle_id == tripping.plan.cycle_id
                if same_cycle and other.ended_s > due_s + SLACK_S:
                    yield f"{other} went on after {tripping.agent} had tripped"


def _news_can_travel(history, from_s, to_s):
    harmless = ("excursion", "replay", "bad plan", "duplication", "skew", "jump", "estimate")
    harmless += NOT_THE_AGENTS_TROUBLE
    return not any(
        began_s < to_s and from_s < ended_s
        for (kind, _), spans in history.spans.items()
        if not kind.endswith(harmless)
        for began_s, ended_s in spans
    )


def true_times(world, history, probes):
    for probe in probes:
        slowed = _slowed(history, probe.agent)
        for step in probe.steps:
            late_s = step.at_s - _true_start(world, probe) - (step.slot - 1) * probe.plan.slot_s
            if late_s < -CLOCK_S or (late_s > CLOCK_S + SLACK_S and not slowed):
                yield f"{probe} took step {step.slot} {late_s:+.3f} s from its time"
    for cycle in history.stored.values():
        if cycle.report.readings:
            yield from _readings_are_simultaneous(world, cycle.report, cycle.results, probes)


def _readings_are_simultaneous(world, report, results, probes):
    start_s = report.interval.start_at.timestamp() - world.zero_at[report.cycle_id]
    reported_steps_s = [
        step.at_s
        for probe in probes
        if probe.plan.cycle_id == report.cycle_id and probe.agent in results
        if results[probe.agent].outcome == "done" and report.status != "aborted"
        for step in probe.steps
    ]
    times_s = defaultdict(list)
    for reading in report.readings:
        times_s[reading.slot].append(reading.p_kw)  # these devices read the true time as p
    for slot, read_s in times_s.items():
        first_s, last_s = min(read_s), max(read_s)
        if not start_s + slot - 1 <= first_s <= last_s <= start_s + slot:
            yield f"{report.cycle_id} used a reading from outside slot {slot}"
        if any(first_s - report.interval.response_s < at_s <= last_s for at_s in reported_steps_s):
            yield f"{report.cycle_id} mixed two states of the feeder in slot {slot}"


def nothing_lost(world, history, probes):
    stored = history.stored
    for (cycle_id, agent), result in history.results.items():
        if cycle_id in stored and stored[cycle_id].results.get(agent) != result:
            yield f"the result of {agent} in {cycle_id} is not in the store as it was sent"
    for probe in filter(lambda probe: probe.plan.cycle_id in stored, probes):
        result = stored[probe.plan.cycle_id].results.get(probe.agent)
        sampled = {sample.slot for sample in result.samples} if result else set()
        certain = probe.steps[:-1]
        if _slowed(history, probe.agent) and history.spans["agent crash", probe.agent]:
            certain = certain[:-1]  # the next step can come before a late sample is on the disk
        if lost := {step.slot for step in certain} - sampled:
            yield f"the samples of {probe} in slots {sorted(lost)} were lost"
    for cycle in stored.values():
        report = cycle.report
        if report.interval and report.status != "aborted":
            if report.readings != screen(cycle.campaign, report, cycle.results).readings:
                yield f"{report.cycle_id} lacks readings that came late"
            if report.has_estimate and report.loads[0].p_kw != len(report.readings):
                yield f"{report.cycle_id} was not estimated from all its readings"


def every_dispatch_once(world, history, probes):
    if not history.recovered:
        yield "no cycle completed, with empty spools, after the faults had ended"
    reports = [cycle.report for cycle in history.stored.values()]
    dispatches = [report.dispatch_at.timestamp() for report in reports]
    dispatches = [at for at in dispatches if at < world.server.clock() + world.campaign.period_s]
    if any(later - earlier != world.campaign.period_s for earlier, later in pairwise(dispatches)):
        yield f"the record has a gap or a repeat: {dispatches}"
    if history.recovered and any(report.status == "running" for report in reports):
        yield "a cycle was left running"
    probed = {probe.plan.cycle_id for probe in probes if probe.genuine}
    if unrecorded := probed - {report.cycle_id for report in reports}:
        yield f"probed with no record: {unrecorded}"
    if len({cycle_id.rpartition("-")[0] for cycle_id in probed}) < len(probed):
        yield f"probed twice for one dispatch: {sorted(probed)}"
    for event in world.events:
        ran = event.kind == "cycle" and event.report.timeline
        if ran and event.report.finished_at >= event.report.dispatch_at:
            yield f"{event.report.cycle_id} reported after its dispatch"


def nobody_misled(world, history, probes):
    yield from history.misled
    if history.damaged & world.numerics.calibrations_used:
        yield "a cycle started from a damaged calibration"
    kinds = {kind for (kind, _), spans in history.spans.items() if spans}
    if any(kind.endswith(("skew", "jump", "delay", "duplication", "bad plan")) for kind in kinds):
        return  # their effects outlast them
    for cycle in history.stored.values():
        report = cycle.report
        if report.interval and _only_the_broker_is_odd(world, history, report):
            moved = {probe.agent for probe in probes if probe.plan.cycle_id == report.cycle_id}
            if unmoved := set(world.inverters) - moved:
                yield f"{sorted(unmoved)} never got the commit of {report.cycle_id}"


def _only_the_broker_is_odd(world, history, report):
    zero_at = world.zero_at[report.cycle_id]
    from_s, to_s = (at.timestamp() - zero_at for at in (report.started_at, report.interval.end_at))
    return not any(
        began_s < to_s and from_s < ended_s + LIMITS.min_rest_s
        for (kind, _), spans in history.spans.items()
        if kind not in ("short queue", *NOT_THE_AGENTS_TROUBLE)
        for began_s, ended_s in spans
    )


def _probes(world, history):
    probes = {}
    for agent, inverter in world.inverters.items():
        for change, following in pairwise([*inverter.changes, None]):
            if change.setpoint:
                key = agent, change.setpoint.q_kvar
                probe = probes.setdefault(key, Probe(agent, *history.plans[key], steps=[]))
                probe.steps.append(change)
                probe.ended_s = following.at_s if following else math.inf
    return list(probes.values())


def _slowed(history, agent):
    return history.spans["slow inverter", agent] or history.spans["slow meter", agent]


def _true_start(world, probe):
    """Every machine here shares the true monotonic clock, which a bad plan is timed by."""
    zero_at = world.zero_at[probe.plan.cycle_id] if probe.genuine else probe.plan.clock_zero_at
    return probe.plan.start_at - zero_at


def _end_of(spans, instant_s):
    """When the run of overlapping spans around an instant is over."""
    for begin_s, end_s in sorted(spans):
        if begin_s <= instant_s + SLACK_S and instant_s < end_s:
            instant_s = end_s
    return instant_s
