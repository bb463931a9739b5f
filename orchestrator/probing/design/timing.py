"""How many slots there are, how long each lasts, and which devices keep a slower pace."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.errors import InputError
from orchestrator.probing.identifiability.matching import min_slots
from orchestrator.probing.situation import Situation

SETTLED_BY = 0.8
"""A device must have settled by this share of a slot, which leaves the rest for its reading."""
MOST_STRETCH = 3.0
"""Slots wait for an inverter this many times slower than the quickest. Others keep their pace."""
FEWEST_AUTO_SLOTS = 4
MOST_AUTO_SLOTS = 20
MOST_AUTO_READINGS = 2400  # the estimate's cost grows with the count of readings


@dataclass(frozen=True)
class Timing:
    slots: int
    slot_s: float
    slow_inverters: dict[str, int]  # how many setpoints each takes, where that is not one a slot
    lagging_meters: tuple[str, ...]


def choose_timing(situation: Situation) -> Timing:
    """Slots grow to suit the devices worth waiting for, while enough still fit the interval."""
    campaign = situation.campaign
    reported_s = {id_: now.response_s for id_, now in situation.capabilities.items()}
    responses_s = responses_of(situation.present, reported_s)
    moving_s = {id_: responses_s[id_] for id_ in responses_s if id_ in situation.capabilities}
    needed = _needed_slots(situation, min(moving_s.values(), default=0.0))
    longest_s = campaign.limits.interval_s / needed
    waits_s = awaited_responses_s(situation.present, responses_s, campaign.slot_s)
    lengths_s = [s / SETTLED_BY for s in waits_s if _fitting(longest_s, s / SETTLED_BY)]
    slots, slot_s = needed, max([campaign.slot_s, *lengths_s])
    if campaign.slots == "auto":
        readings = sum(_readings_in_a_slot(situation, device) for device in situation.present)
        affordable = MOST_AUTO_READINGS // max(readings, 1)
        most = min(MOST_AUTO_SLOTS, affordable, _fitting(campaign.limits.interval_s, slot_s))
        slots = max(needed, most - most % 2)
    if slots > 1:  # the probe should outlast the slowest inverter's answer
        probe_s = min(max(moving_s.values(), default=0.0) / SETTLED_BY, campaign.limits.interval_s)
        slot_s = max(slot_s, math.floor(1000 * probe_s / slots) / 1000)
    slow = {id_: s for id_, s in responses_s.items() if not settles_within(slot_s, s)}
    return Timing(
        slots,
        slot_s,
        {id_: _setpoints(slots, slot_s, s) for id_, s in slow.items() if id_ in moving_s},
        tuple(meter.id for meter in campaign.meters if meter.id in slow),
    )


def responses_of(devices: Iterable[Meter], reported_s: Mapping[str, float]) -> dict[str, float]:
    """By id. Nobody waits for a SCADA point's one value."""
    return {
        device.id: max(device.response_s, reported_s.get(device.id, 0.0))
        for device in devices
        if isinstance(device, Inverter) or not device.scada
    }


def awaited_responses_s(
    devices: Iterable[Meter], responses_s: Mapping[str, float], slot_s: float
) -> list[float]:
    """The response times that slots are lengthened for: all but the slow inverters'."""
    inverters = {device.id for device in devices if isinstance(device, Inverter)}
    quickest_s = min((responses_s[id_] for id_ in inverters), default=0.0)
    slowest_s = MOST_STRETCH * max(SETTLED_BY * slot_s, quickest_s)
    return [s for id_, s in responses_s.items() if id_ not in inverters or s <= slowest_s]


def settles_within(slot_s: float, response_s: float) -> bool:
    return response_s / SETTLED_BY <= slot_s


def _setpoints(slots: int, slot_s: float, response_s: float) -> int:
    """As many pairs as it has time to reach, and one pair in any case."""
    reachable = slots // math.ceil(response_s / slot_s)
    return max(reachable - reachable % 2, 2)


def _readings_in_a_slot(situation: Situation, device: Meter) -> int:
    """Those that the estimator must explain; other powers are its inputs."""
    campaign = situation.campaign
    reads_flow = device.line is not None or device.bus in campaign.grid.source_buses
    return len(campaign.phases_of(device)) * (1 + campaign.reads_angle(device) + 2 * reads_flow)


def _needed_slots(situation: Situation, quickest_s: float) -> int:
    campaign = situation.campaign
    interval_s = campaign.limits.interval_s
    fitting = _fitting(interval_s, campaign.slot_s)
    asked = 1 if campaign.slots == "auto" else campaign.slots
    if asked > fitting:
        raise InputError(
            f"Campaign {campaign.name}: {asked} × {campaign.slot_s:g} s of slots is longer than "
            f"the interval of {interval_s:g} s. Lower slots or slot_s, or raise limits.interval_s."
        )
    if campaign.slots != "auto":
        return asked
    # Better a few slots than no inverter that settles in each.
    fitting = min(
        fitting, max(2, _fitting(interval_s, max(quickest_s / SETTLED_BY, campaign.slot_s)))
    )
    certified = min_slots(situation.graph) or 1
    needed = min(max(FEWEST_AUTO_SLOTS, certified if certified <= fitting else 1), fitting)
    return max(1, needed - needed % 2)


def _fitting(interval_s: float, slot_s: float) -> int:
    return math.floor(interval_s / max(slot_s, 1e-9) + 1e-9)  # 0.3 / 0.1 must be 3
