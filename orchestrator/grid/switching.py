"""The same feeder with other taps, capacitor states and switch positions."""

from collections.abc import Mapping
from dataclasses import replace

from orchestrator.grid.feeder import Feeder, Transformer
from orchestrator.grid.network import admittance_at_tap
from orchestrator.grid.topology import energised_part


def with_state(
    feeder: Feeder,
    *,
    taps: Mapping[str, float] | None = None,
    capacitors: Mapping[str, bool] | None = None,
    switches: Mapping[str, bool] | None = None,
) -> Feeder:
    """A tap or capacitor that is named is known, and so no longer automatic.

    Nodes that an open switch cuts off are left out, with their loads.
    """
    taps, capacitors, switches = taps or {}, capacitors or {}, switches or {}
    changed = replace(
        feeder,
        transformers=tuple(
            _at_tap(unit, taps[unit.name]) if unit.name in taps else unit
            for unit in feeder.transformers
        ),
        shunts=tuple(
            replace(shunt, closed=capacitors[shunt.name], automatic=False)
            if shunt.name in capacitors
            else shunt
            for shunt in feeder.shunts
        ),
        lines=tuple(
            replace(line, closed=switches[line.name]) if line.name in switches else line
            for line in feeder.lines
        ),
    )
    return changed if all(switches.values()) else energised_part(changed)


def _at_tap(unit: Transformer, ratio: float) -> Transformer:
    tap = unit.tap and replace(unit.tap, ratio=ratio, automatic=False)
    return replace(unit, admittance=admittance_at_tap(unit, ratio), tap=tap)
