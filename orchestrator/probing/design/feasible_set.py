"""How far each inverter may move from its nominal output.

A probe is a complex array with a row per slot and a column per inverter: the change of output, in
kW + j kvar.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.grid.feeder import ComplexArray, Mask, RealArray
from orchestrator.probing.capability import Capability

SECONDS_PER_HOUR = 3600


@dataclass(frozen=True)
class FeasibleSet:
    """A box of changes within a circle of outputs. It always holds the nominal output, and is
    convex, so a probe that fits still fits when an inverter's part of it is scaled down."""

    nominal: ComplexArray
    kva: RealArray
    lowest: ComplexArray
    highest: ComplexArray
    energy_neutral: Mask

    def fit(self, probe: ComplexArray) -> ComplexArray:
        """A nearby probe that every inverter can follow."""
        probe = self._boxed(probe - self.energy_neutral * probe.real.mean(axis=0))
        output = self.nominal + probe
        probe = self._boxed(probe - output * (1 - self.kva / np.maximum(np.abs(output), self.kva)))
        return self._balanced(probe * self._share_inside_circle(probe))

    def narrowed(self, p_kw: RealArray, q_kvar: RealArray) -> "FeasibleSet":
        """With each inverter's change held within plus or minus these."""
        reach = p_kw + 1j * q_kvar
        lowest, highest = self._boxed(-reach), self._boxed(reach)
        return FeasibleSet(self.nominal, self.kva, lowest, highest, self.energy_neutral)

    def sample(self, slots: int, random: np.random.Generator) -> ComplexArray:
        """A probe drawn uniformly from the box, then fitted."""
        shape = (slots, len(self.kva))
        p_kw = random.uniform(self.lowest.real, self.highest.real, shape)
        return self.fit(p_kw + 1j * random.uniform(self.lowest.imag, self.highest.imag, shape))

    @property
    def span(self) -> ComplexArray:
        return self.highest - self.lowest

    def _boxed(self, probe: ComplexArray) -> ComplexArray:
        p_kw = np.clip(probe.real, self.lowest.real, self.highest.real)
        return p_kw + 1j * np.clip(probe.imag, self.lowest.imag, self.highest.imag)

    def _share_inside_circle(self, probe: ComplexArray) -> RealArray:
        """The largest s up to 1 with |nominal + s * probe| <= kva."""
        square, outward = np.abs(probe) ** 2, (probe * self.nominal.conj()).real
        spare = np.maximum(self.kva**2 - np.abs(self.nominal) ** 2, 0)
        root = np.sqrt(outward**2 + square * spare) - outward
        return _share(root, square)

    def _balanced(self, probe: ComplexArray) -> ComplexArray:
        """Shrinks whichever of a battery's charging and discharging outweighs the other."""
        given, taken = np.maximum(probe.real, 0).sum(axis=0), np.maximum(-probe.real, 0).sum(axis=0)
        shares = np.select(
            [probe.real > 0, probe.real < 0], [_share(taken, given), _share(given, taken)], 1.0
        )
        return probe * np.where(self.energy_neutral, shares, 1.0)


def feasible_set_of(
    inverters: Sequence[Inverter], capabilities: Sequence[Capability], interval_s: float
) -> FeasibleSet:
    pairs = list(zip(inverters, capabilities, strict=True))
    nominal = np.array([complex(now.p_kw, now.q_kvar) for now in capabilities], dtype=complex)
    boxes = np.array([_box(*pair, interval_s) for pair in pairs], dtype=complex).reshape(-1, 2)
    ratings = np.array([min(inverter.kva, now.kva) for inverter, now in pairs])
    return FeasibleSet(
        nominal=nominal,
        kva=np.maximum(ratings, np.abs(nominal)).clip(min=np.finfo(float).tiny),
        lowest=boxes[:, 0],
        highest=boxes[:, 1],
        energy_neutral=np.array([inverter.kind == "battery" for inverter in inverters], dtype=bool),
    )


def _box(inverter: Inverter, now: Capability, interval_s: float) -> tuple[complex, complex]:
    kva = min(inverter.kva, now.kva)
    if inverter.kind == "pv":
        p_min_kw, p_max_kw = 0.0, now.p_kw
    else:
        # Safe for the state of charge even if held for the whole interval, or cut short.
        hours = interval_s / SECONDS_PER_HOUR
        p_min_kw, p_max_kw = -now.charge_kwh / hours, now.discharge_kwh / hours
    p_down = min(max(p_min_kw, now.p_min_kw, -kva) - now.p_kw, 0)
    p_up = max(min(p_max_kw, now.p_max_kw, kva) - now.p_kw, 0)
    if inverter.kind == "battery" and not (p_down and p_up):
        p_down = p_up = 0  # it could not undo a move
    q_down = min(max(now.q_min_kvar, -kva) - now.q_kvar, 0)
    q_up = max(min(now.q_max_kvar, kva) - now.q_kvar, 0)
    return complex(p_down, q_down), complex(p_up, q_up)


def _share(part: RealArray, whole: RealArray) -> RealArray:
    shares: RealArray = np.divide(part, whole, out=np.ones_like(whole), where=part < whole)
    return shares
