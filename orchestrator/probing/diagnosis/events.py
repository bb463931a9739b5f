"""What can happen on a feeder in the middle of a probe, and which slots it spoils."""

from dataclasses import dataclass, replace

from orchestrator.probing.estimation.case import Case
from orchestrator.probing.estimation.results import Finding


@dataclass(frozen=True)
class Event:
    description: str
    effects: list[int]
    fixed_capacitor: str | None = None  # one whose filed state can no longer be trusted


UNKNOWN_EVENT = Event("a change in the feeder", [])


def events(case: Case) -> list[Event]:
    placement, parameters = case.placement, case.placement.parameters
    layout = placement.layout
    found = [
        Event(f"a load step near bus {load.bus}", [parameters.p[i], parameters.q[i]])
        for i, load in enumerate(placement.loads)
        if placement.uncertainty.stated  # real loads step all the time, as the noise allows for
    ]
    found.append(Event("a step in the source voltage", [parameters.source[0]]))
    for unit, effect in zip(layout.regulators, parameters.taps, strict=True):
        found.append(Event(f"a tap change at {unit.name}", [int(effect)]))
    for shunt, effect in zip(layout.capacitors, parameters.capacitors, strict=True):
        found.append(Event(f"the switching of capacitor {shunt.name}", [int(effect)]))
    for shunt, effect in zip(layout.fixed_shunts, parameters.fixed_shunts, strict=True):
        found.append(Event(f"the switching of capacitor {shunt.name}", [int(effect)], shunt.name))
    return found


def without_event(case: Case, event: Event, row: int, lasting: bool) -> tuple[Finding, Case]:
    """After a lasting change the longer side is kept, if the model can describe either."""
    slots = case.observations.slots
    rows = range(len(slots))
    dropped = rows[row : row + 1]
    if lasting:
        dropped = rows[:row] if event.effects and row <= len(rows) / 2 else rows[row:]
    odd_one = slots[dropped[0] if len(dropped) == 1 else row]
    numbers = ", ".join(str(slots[each]) for each in dropped)
    message = f"slot {odd_one}: spoiled by what looks like {event.description}; dropped {numbers}"
    kept = case.in_slots([each for each in rows if each not in dropped])
    if event.fixed_capacitor:
        feeder = case.campaign.grid
        shunts = (
            replace(shunt, automatic=True) if shunt.name == event.fixed_capacitor else shunt
            for shunt in feeder.shunts
        )
        kept = kept.on(replace(feeder, shunts=tuple(shunts)))
    return Finding(kind="slot", subject=str(odd_one), message=message), kept
