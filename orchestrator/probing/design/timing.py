"""How many slots there are, and how long each lasts."""

import math
from dataclasses import dataclass

from orchestrator.errors import InputError
from orchestrator.probing.identifiability.matching import min_slots
from orchestrator.probing.situation import Situation

SETTLED_BY = 0.8
"""A device must have settled by this share of a slot, which leaves the rest for its reading."""
FEWEST_AUTO_SLOTS = 4
MOST_AUTO_SLOTS = 20
MOST_AUTO_READINGS = 2400  # the estimate's cost grows with the count of readings


@dataclass(frozen=True)
class Timing:
    slots: int
    slot_s: float
    too_slow: dict[str, float]  # the response time of each device that a slot does not cover


def choose_timing(situation: Situation) -> Timing:
    """Slots grow to suit the slowest device for which enough of them still fit the interval."""
    campaign = situation.campaign
    needed = _needed_slots(situation)
    responses_s = _responses_s(situation)
    longest_s = campaign.limits.interval_s / needed
    lengths_s = [response_s / SETTLED_BY for response_s in responses_s.values()]
    slot_s = max([campaign.slot_s, *(s for s in lengths_s if _fitting(longest_s, s))])
    slots = needed
    if campaign.slots == "auto":
        affordable = MOST_AUTO_READINGS // max(len(situation.placement.channel_point), 1)
        most = min(MOST_AUTO_SLOTS, affordable, _fitting(campaign.limits.interval_s, slot_s))
        slots = max(needed, most - most % 2)
    too_slow = {id_: s for id_, s in responses_s.items() if s / SETTLED_BY > slot_s}
    return Timing(slots, slot_s, too_slow)


def _needed_slots(situation: Situation) -> int:
    campaign = situation.campaign
    interval_s = campaign.limits.interval_s
    room = _fitting(interval_s, campaign.slot_s)
    asked = 1 if campaign.slots == "auto" else campaign.slots
    if asked > room:
        raise InputError(
            f"Campaign {campaign.name}: {asked} × {campaign.slot_s:g} s of slots is longer than "
            f"the interval of {interval_s:g} s. Lower slots or slot_s, or raise limits.interval_s."
        )
    if campaign.slots != "auto":
        return asked
    # Better a few slots than no inverter fast enough to move.
    responses_s = _responses_s(situation)
    fastest_s = min((responses_s[id_] for id_ in situation.capabilities), default=0.0)
    room = min(room, max(2, _fitting(interval_s, max(fastest_s / SETTLED_BY, campaign.slot_s))))
    certified = min_slots(situation.graph) or 1
    needed = min(max(FEWEST_AUTO_SLOTS, certified if certified <= room else 1), room)
    return max(1, needed - needed % 2)


def _responses_s(situation: Situation) -> dict[str, float]:
    reported = {id_: now.response_s for id_, now in situation.capabilities.items()}
    return {each.id: max(each.response_s, reported.get(each.id, 0.0)) for each in situation.present}


def _fitting(interval_s: float, slot_s: float) -> int:
    return math.floor(interval_s / max(slot_s, 1e-9) + 1e-9)  # 0.3 / 0.1 must be 3
