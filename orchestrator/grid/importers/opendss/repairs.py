"""Edits that leave a circuit the same in effect, and let it be solved without its loads.

Each function gives the commands by element, and sends none.
"""

import numpy as np

from orchestrator.grid.importers.opendss.vocabulary import Engine

LEAST_OHMS = 5e-8
"""Below this, round-off in a branch's admittance swamps the rest of the matrix."""
BUSBAR_OHMS = 1e-5

Repairs = dict[str, list[str]]


def busbars(engine: Engine) -> Repairs:
    """`BUSBAR_OHMS` for each line and series reactor that has next to no impedance."""
    element, repairs = engine.CktElement, {}
    for branches, edit in (
        (engine.Lines, "r1={0} r0={0} x1=0 x0=0 c1=0 c0=0 units=none length=1"),
        (engine.Reactors, "z=[{0} 0]"),
    ):
        for _ in branches:
            is_tiny = np.abs(element.YPrim()).max() > 1 / LEAST_OHMS
            if is_tiny and any(element.NodeOrder()[element.NumConductors() :]):  # not to ground
                label = element.Name().lower()
                repairs[label] = [f'Edit "{label}" {edit.format(BUSBAR_OHMS)}']
    return repairs


def earthed_star_points(engine: Engine) -> Repairs:
    """A reactor in place of each load's own `Rneut` and `Xneut`, which belong to the network."""
    repairs = {}
    for load in engine.Loads:
        if load.Rneut() >= 0 and not load.IsDelta() and (star := _star_point(engine)):
            ohms = f"{load.Rneut() or BUSBAR_OHMS} {load.Xneut()}"
            repairs[f"load.{load.Name()}"] = [
                f'Edit "load.{load.Name()}" rneut=-1',
                f'New "reactor.{load.Name()}_neutral" phases=1 bus1="{star}" z=[{ohms}]',
            ]
    return repairs


def floating_star_points(engine: Engine) -> Repairs:
    """A delta for each three-phase load whose star point is connected to nothing else."""
    element, stars = engine.CktElement, {}
    for load in engine.Loads:
        if load.Phases() == 3 and not load.IsDelta() and (star := _star_point(engine)):
            phases = ".".join(map(str, element.NodeOrder()[:3]))
            stars[f"load.{load.Name()}"] = star, f"{star.partition('.')[0]}.{phases}"
    wired = set()
    found = bool(stars) and engine.PDElements.First()
    while found:
        width, buses = element.NumConductors(), element.BusNames()
        wired |= {
            f"{buses[position // width].partition('.')[0].lower()}.{number}"
            for position, number in enumerate(element.NodeOrder())
        }
        found = engine.PDElements.Next()
    return {
        label: [f'Edit "{label}" conn=delta bus1="{phases}"']
        for label, (star, phases) in stars.items()
        if star not in wired
    }


def _star_point(engine: Engine) -> str:
    """The active load's last node, as "bus.number"; empty if that is ground."""
    number = engine.CktElement.NodeOrder()[-1]
    return f"{engine.CktElement.BusNames()[0].partition('.')[0].lower()}.{number}" if number else ""
