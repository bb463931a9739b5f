"""Either-or mistakes, which no Jacobian can describe: switch states, phase labels and signs."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import permutations
from random import Random

import numpy as np

from orchestrator.grid.switching import with_state
from orchestrator.probing.channels import THETA, P, Q
from orchestrator.probing.diagnosis.suspect import Suspect, shared_angle_offset
from orchestrator.probing.estimation.case import Case
from orchestrator.probing.estimation.results import Finding

OTHER_PHASE_RAD = np.radians(75)  # phases are 120 or 180 degrees apart; loads shift them by a few
OTHER_REFERENCE_RAD = np.radians(20)


def switchings(case: Case, first: Collection[str] = ()) -> Iterator[Suspect]:
    """Each switch in its other state, unless that would cut off a device.

    After those named `first`, the order changes from cycle to cycle, so that a search that runs
    out of time goes on in the next.
    """
    feeder = case.campaign.grid
    switches = [line for line in feeder.lines if line.is_switch or not line.closed]
    Random(case.knowledge.at_s).shuffle(switches)
    for line in sorted(switches, key=lambda line: (line.name not in first, line.closed)):
        switched = with_state(feeder, switches={line.name: not line.closed})
        if all(p.phase in switched.phase_nodes.get(p.bus, ()) for p in case.placement.points):
            state = "open" if line.closed else "closed"
            message = f"switch {line.name}: the readings show it {state}, and it was taken as such"
            finding = Finding(kind="switch", subject=line.name, message=message)
            yield Suspect(finding, case.switched(line.name, closed=not line.closed))


def relabellings(case: Case, device_id: str) -> Iterator[Suspect]:
    points = case.points_of(device_id)
    for order in list(permutations(points))[1:]:
        yield _relabelled(case, device_id, points, order)


def reversal(case: Case, device_id: str) -> tuple[Case, Suspect]:
    """The case with a device's power reversed, to test; and the one without it, to use."""
    points, values = case.points_of(device_id), case.observations.values.copy()
    values[P : Q + 1, :, points] *= -1
    message = f"{device_id}: its power has the wrong sign, and was dropped"
    return (
        replace(case, observations=replace(case.observations, values=values)),
        Suspect(
            Finding(kind="sensor", subject=device_id, message=message), case.without([P, Q], points)
        ),
    )


def turned_angles(case: Case) -> Suspect | None:
    """All angles far from the feeder file's together, which no load could do."""
    if case.suspicions.angle_reference:
        return None
    turn_rad = case.observations.mean().reference_angles(case.placement)[0]
    return shared_angle_offset(case) if abs(turn_rad) > OTHER_REFERENCE_RAD else None


def by_angle(case: Case) -> Suspect | None:
    """A device whose angles belong to other phases than its labels say."""
    placement = case.placement
    unloaded = placement.unloaded_voltages
    phasors = np.nansum(np.exp(1j * case.observations.values[THETA]), axis=0)
    astray = np.flatnonzero((abs(np.angle(phasors / unloaded)) > OTHER_PHASE_RAD) & (phasors != 0))
    if not len(astray):
        return None
    device_id = placement.point_devices[astray[0]].id
    points = case.points_of(device_id)
    for order in permutations(points):
        if (abs(np.angle(phasors[list(order)] / unloaded[points])) < OTHER_PHASE_RAD / 2).all():
            return _relabelled(case, device_id, points, order)
    message = f"{device_id}: its angles are those of another phase, so its readings were dropped"
    finding = Finding(kind="phase", subject=device_id, message=message)
    return Suspect(finding, case.without(range(4), points))


def _relabelled(case: Case, device_id: str, points: Sequence[int], order: Sequence[int]) -> Suspect:
    ports = case.placement.points
    swaps = ", ".join(
        f"{ports[labelled].phase} is {ports[real].phase}"
        for real, labelled in zip(points, order, strict=True)
        if real != labelled
    )
    message = f"{device_id}: its phase labels are swapped ({swaps}), and were put right"
    return Suspect(
        Finding(kind="phase", subject=device_id, message=message),
        replace(case, observations=case.observations.relabelled(points, order)),
    )
