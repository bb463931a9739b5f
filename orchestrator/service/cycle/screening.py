"""From what the agents say they did, to the readings that can be trusted together.

The estimator takes a slot's readings as one steady state of the feeder. So they must all have been
taken within the slot, and with no step by any inverter between or under them. A slow
inverter's ramp is no such step: it spans several slots, and each has it where it was then read.
A SCADA point gives one reading, numbered slot 1, which stands for some instant of the probe.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.protocol.messages import Result, Sample
from orchestrator.service.report import CycleReport, Dropped, Participant

SILENT = "it sent no readings"
NO_SAMPLE = "no sample was taken"
LATE = "late"
"""How the reason begins for each sample that was dropped for its timing."""

Span = tuple[float, float]
Judged = tuple[int, Meter, Sample | None, str | None]
"""A slot, a device, its sample there, and why that cannot be used."""


class _Disturbances:
    """The spans in which the feeder may have been moving, which cut time into calm stretches."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self._edges: list[float] = []
        for begin, end in sorted(spans):
            if self._edges and begin <= self._edges[-1]:
                self._edges[-1] = max(end, self._edges[-1])
            else:
                self._edges += [begin, end]

    def calm_stretch(self, span: Span) -> int | None:
        first, last = (bisect_right(self._edges, instant) for instant in span)
        return first if first == last and first % 2 == 0 else None


@dataclass(frozen=True)
class _Slots:
    start_at: float
    slot_s: float
    count: int

    def span(self, slot: int) -> Span:
        return self.start_at + (slot - 1) * self.slot_s, self.start_at + slot * self.slot_s


@dataclass(frozen=True)
class _DeviceSamples:
    device: Meter
    clock_error_s: float
    samples: Mapping[int, Sample]


def screen(campaign: Campaign, report: CycleReport, results: Mapping[str, Result]) -> CycleReport:
    """Fill in the report's readings, what was dropped, and how each agent fared."""
    assert report.plan and report.interval
    slots = _Slots(report.interval.start_at.timestamp(), report.plan.slot_s, report.plan.slots)
    settle_s = report.interval.response_s
    devices = {device.id: device for device in campaign.devices}
    taking_part = [(x, devices[x.id]) for x in report.agents if x.role != "absent"]
    disturbances = _Disturbances(
        span
        for agent, device in taking_part
        if device.response_s <= settle_s
        for span in _moving(agent, results.get(agent.id), slots, settle_s)
    )
    heard = [
        _DeviceSamples(
            device, agent.clock_error_s or 0.0, {s.slot: s for s in results[agent.id].samples}
        )
        for agent, device in taking_part
        if agent.id in results
    ]
    timed = [each for each in heard if not each.device.scada]
    judged = [_latest_scan(campaign, each) for each in heard if each.device.scada]
    for slot in range(1, slots.count + 1):
        judged += _judge_slot(campaign, timed, slot, slots, settle_s, disturbances)
    readings: list[Reading] = []
    dropped: list[Dropped] = []
    for slot, device, sample, fault in judged:
        if fault:
            dropped.append(Dropped(agent=device.id, slot=slot, reason=fault))
        elif sample:
            readings += _readings(campaign, device, sample, slot)
    agents = tuple(_with_outcome(agent, results.get(agent.id), slots) for agent in report.agents)
    return report.with_(readings=tuple(readings), dropped=tuple(dropped), agents=agents)


def _moving(
    agent: Participant, result: Result | None, slots: _Slots, settle_s: float
) -> list[Span]:
    if agent.role != "probing":
        return []
    if result:
        steps = [(step.began_at, max(step.began_at, step.ended_at)) for step in result.steps]
    else:  # it has not said, so take it to have kept to the plan
        steps = [(slots.span(slot)[0],) * 2 for slot in range(1, slots.count + 2)]
    error_s = agent.clock_error_s or 0.0
    return [(begin - error_s, end + error_s + settle_s) for begin, end in steps]


def _latest_scan(campaign: Campaign, heard: _DeviceSamples) -> Judged:
    """The last sample is the likeliest to have been refreshed since the probe began."""
    newest_first = [heard.samples[slot] for slot in sorted(heard.samples, reverse=True)]
    faults = [_content_fault(campaign, heard.device, sample) for sample in newest_first]
    if None in faults:
        return 1, heard.device, newest_first[faults.index(None)], None
    return 1, heard.device, None, next(iter(faults), NO_SAMPLE)


def _judge_slot(
    campaign: Campaign,
    heard: list[_DeviceSamples],
    slot: int,
    slots: _Slots,
    settle_s: float,
    disturbances: _Disturbances,
) -> Iterator[Judged]:
    """Each sample with its fault, if it has one. The calm stretch with the most samples wins."""
    begins_at, ends_at = slots.span(slot)
    faults: dict[str, str] = {}
    stretches: dict[str, int] = {}
    for each in heard:
        device, sample = each.device, each.samples.get(slot)
        if sample is None:
            faults[device.id] = NO_SAMPLE
            continue
        span = sample.began_at - each.clock_error_s, sample.ended_at + each.clock_error_s
        stretch = disturbances.calm_stretch(span)
        if fault := _content_fault(campaign, device, sample):
            faults[device.id] = fault
        elif device.response_s > settle_s and not isinstance(device, Inverter):
            faults[device.id] = f"it needs {device.response_s:g} s to settle, more than a slot has"
        elif not begins_at <= span[0] <= span[1] <= ends_at:
            faults[device.id] = f"{LATE}: sampled until {span[1] - begins_at:.3f} s into its slot"
        elif stretch is None:
            faults[device.id] = f"{LATE} step: the feeder had not settled when it was sampled"
        else:
            stretches[device.id] = stretch
    for agreed, _ in Counter(stretches.values()).most_common(1):
        for agent_id, stretch in stretches.items():
            if stretch != agreed:
                faults[agent_id] = f"{LATE}: a step fell between it and the other agents' samples"
    return ((slot, x.device, x.samples.get(slot), faults.get(x.device.id)) for x in heard)


def _content_fault(campaign: Campaign, device: Meter, sample: Sample) -> str | None:
    if not sample.phases:
        return sample.problem or "the device gave no values"
    phases = [values.phase for values in sample.phases]
    expected = list(campaign.phases_of(device))
    if len(set(phases)) < len(phases) or not set(phases) <= set(expected):
        where = "the campaign gives it" if device.phases else f"bus {device.bus} has"
        return f"it reads phases {phases}, but {where} {expected}"
    return None


def _readings(campaign: Campaign, device: Meter, sample: Sample, slot: int) -> list[Reading]:
    with_angle = campaign.reads_angle(device)
    return [
        Reading(
            slot=slot,
            bus=device.bus,
            phase=v.phase,
            u_pu=v.u_pu,
            theta_deg=v.theta_deg if with_angle else None,
            p_kw=v.p_kw,
            q_kvar=v.q_kvar,
            device=device.id,
        )
        for v in sample.phases
    ]


def _with_outcome(agent: Participant, result: Result | None, slots: _Slots) -> Participant:
    if agent.role == "absent":
        return agent
    earlier = None if agent.problem == SILENT else agent.problem
    if result is None:
        return agent.model_copy(update={"problem": earlier or SILENT})
    delays_s = [step.ended_at - slots.span(step.slot)[0] for step in result.steps if step.slot]
    return agent.model_copy(
        update={"problem": result.reason or earlier, "step_delay_s": max(delays_s, default=None)}
    )
