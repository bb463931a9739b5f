"""Everything that is estimated, with its prior."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from orchestrator.campaign.state import Forecast
from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray
from orchestrator.probing.placement import Placement

NO_PRIOR = 100.0  # a prior this many times a load's size stands in for none
TAP_SIGMA = 0.03  # a regulator follows the source's error and the load: about five steps
CAPACITOR_SIGMA = 0.5
SUSPECT_LINE_SIGMA = 3.0


@dataclass(frozen=True)
class Beliefs:
    """What is held about this cycle, beyond the campaign's `uncertainty`."""

    forecast: Mapping[str, Forecast] = field(default_factory=dict)
    suspect_lines: frozenset[str] = frozenset()


class Block(NamedTuple):
    """Unknowns of one kind."""

    effects: IndexArray  # the cause that each moves; channels are numbered after the causes
    centre: RealArray | float
    sigma: RealArray | float
    scale: RealArray | float  # a change of this size is far from linear


class Unknowns:
    """The unknowns `x`, and their standard form `z = (x - centre) / sigma`, whose prior is N(0, 1).

    An unknown with no uncertainty stays at its centre and has no `z`. The attributes that are
    slices index `x`. A *gap* is an input that was not read in some slot.
    """

    def __init__(self, placement: Placement, beliefs: Beliefs, gaps: Block) -> None:
        self._placement = placement
        self._blocks: list[Block] = []
        self._size = 0
        doubt, causes = placement.uncertainty, placement.causes
        layout = placement.connections.layout
        p, q = causes.p[: len(placement.loads)], causes.q[: len(placement.loads)]

        centre, self.load_kva = _expected_loads(placement, beliefs.forecast)
        if doubt.load_prior is None:
            size = np.maximum(self.load_kva, self.load_kva.sum() / max(len(p), 1))
            spread = NO_PRIOR * size
        else:
            size, spread = self.load_kva, doubt.load_prior * self.load_kva
        self.load_p = self._add(Block(p, centre.real, spread, size))
        self.load_q = self._add(Block(q, centre.imag, spread, size))
        self.gaps = self._add(gaps)
        self.source = self._add(Block(causes.source, 1.0, doubt.source_error_pu, 0.2))
        self.taps = self._add(Block(causes.taps, layout.tap_ratios, TAP_SIGMA, 0.2))
        self.capacitors = self._add(
            Block(causes.capacitors, layout.capacitor_states, CAPACITOR_SIGMA, 1.0)
        )

        consumes = np.array([not load.generates_only for load in placement.loads])
        mean_k, sigma_k = doubt.load_exponent * consumes, doubt.load_exponent_sigma * consumes
        self.exponent_p = self._add(Block(p, mean_k, sigma_k, 5.0))
        self.exponent_q = self._add(Block(q, mean_k, sigma_k, 5.0))
        line_sigma = np.array(
            [
                SUSPECT_LINE_SIGMA
                if line.name in beliefs.suspect_lines
                else doubt.line_error * (not line.is_switch)
                for line in layout.lines
            ]
        )
        self.line_r = self._add(Block(causes.line_r, 1.0, line_sigma, 1.0))
        self.line_x = self._add(Block(causes.line_x, 1.0, line_sigma, 1.0))
        u_channels = causes.count + np.arange(len(placement.points))
        self.bias = self._add(Block(u_channels, 0.0, placement.bias_pu, 1.0))

        self.centre, self.sigma, scale = np.empty((3, self._size))
        start = 0
        for block in self._blocks:
            part = slice(start, start := start + len(block.effects))
            self.centre[part], self.sigma[part], scale[part] = block[1:]
        self.free = np.flatnonzero(self.sigma)
        self.effects = np.concatenate([block.effects for block in self._blocks])[self.free]
        self._reach = self.sigma[self.free] / scale[self.free]

    def _add(self, block: Block) -> slice:
        self._blocks.append(block)
        self._size += len(block.effects)
        return slice(self._size - len(block.effects), self._size)

    def values(self, z: RealArray) -> RealArray:
        x = self.centre.copy()
        x[self.free] += self.sigma[self.free] * z[: len(self.free)]
        return x

    def deviations(self, dz: RealArray) -> RealArray:
        """The change of `x` for each column of changes to `z`."""
        dx = np.zeros((self._size, dz.shape[1]))
        dx[self.free] = self.sigma[self.free, None] * dz[: len(self.free)]
        return dx

    def reach(self, dz: RealArray) -> float:
        """How far a step goes from the linear, where 1 is the size of a load or an impedance."""
        return float(np.abs(self._reach * dz[: len(self.free)]).max(initial=0.0))

    def columns(self, first: slice, last: slice | None = None) -> IndexArray:
        """The places in `z` of one block, or of a run of blocks."""
        return np.arange(*np.searchsorted(self.free, [first.start, (last or first).stop]))

    def lasting_names(self) -> list[str]:
        """Names for the end of `z`: the unknowns that outlast a cycle."""
        placement = self._placement
        loads = placement.connections.ports[: len(placement.loads)]
        lines = placement.connections.layout.lines
        names = [f"{k} {port.bus} {port.phase}" for k in ("kp", "kq") for port in loads]
        names += [f"{part} {line.name}" for part in "rx" for line in lines]
        names += [f"bias {port.bus} {port.phase}" for port in placement.points]
        first = self.exponent_p.start
        return [names[index - first] for index in self.free[self.free >= first]]


def _expected_loads(
    placement: Placement, forecast: Mapping[str, Forecast]
) -> tuple[ComplexArray, RealArray]:
    """The centre and size of each load. A forecast is shared out as the file shares its bus."""
    centre, size = placement.filed_kva.copy(), placement.load_kva.copy()
    by_bus: dict[str, list[int]] = {}
    for index, load in enumerate(placement.loads if forecast else ()):
        if load.bus in forecast:
            by_bus.setdefault(load.bus, []).append(index)
    for bus, rows in by_bus.items():
        total = size[rows].sum()
        shares = size[rows] / total if total else 1 / len(rows)
        centre[rows] = shares * complex(forecast[bus].p_kw, forecast[bus].q_kvar)
        size[rows] = np.maximum(size[rows], abs(centre[rows]))
    return centre, size
