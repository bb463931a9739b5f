"""What a cycle's fit has to find, and what was known of it before."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from orchestrator.grid.assembly import with_values
from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.probing.estimation.augmented_state import NO_GAPS, AugmentedState, Gaps
from orchestrator.probing.estimation.equipment_prior import (
    Suspicions,
    equipment_centre,
    equipment_terms,
)
from orchestrator.probing.estimation.factored import Factored
from orchestrator.probing.estimation.load_prior import LoadPrior
from orchestrator.probing.estimation.prior import Prior, Term
from orchestrator.probing.learning.knowledge import Knowledge
from orchestrator.probing.placement import Placement

SMALLEST_REACH = 0.05  # of the feeder's load: a real load may well double, and still be linear


class Unknowns:
    """The unit unknowns xi, and how they move the augmented state x and its effects."""

    def __init__(
        self,
        placement: Placement,
        loads: LoadPrior,
        knowledge: Knowledge,
        suspicions: Suspicions,
        gaps: Gaps,
    ) -> None:
        self._placement, self._loads, self._gaps = placement, loads, gaps
        self.x = x = AugmentedState(placement, gaps)
        centre = equipment_centre(placement, x)
        centre[x.load_p], centre[x.load_q] = loads.centre_kva.real, loads.centre_kva.imag
        centre[x.gaps] = gaps.centres
        unread = Term.independent(x.gaps, gaps.sigmas / gaps.repeats**0.5)
        terms = [*loads.terms, unread, *equipment_terms(placement, x, knowledge, suspicions)]
        self.prior = Prior(centre, terms, knowledge.columns)
        self.recalled = np.zeros(self.prior.size)
        """The mean of xi before this cycle's readings."""
        if knowledge.columns:
            self.recalled[: len(knowledge.columns)] = knowledge.mean
        self.recalled.flags.writeable = centre.flags.writeable = False  # cycles may share them

    @staticmethod
    def of(
        placement: Placement,
        loads: LoadPrior,
        knowledge: Knowledge,
        suspicions: Suspicions,
        gaps: Gaps,
    ) -> "Unknowns":
        """Shared from cycle to cycle, where the campaign alone decides them."""
        if placement.uncertainty.stated and gaps is NO_GAPS and not knowledge.columns:
            return _as_stated(placement, loads, suspicions)
        return Unknowns(placement, loads, knowledge, suspicions, gaps)

    @cached_property
    def as_filed(self) -> bool:
        """Whether every impedance, tap and capacitor is certain."""
        at = self.x
        return not self.prior.sigmas[np.concatenate([at.impedances, at.taps, at.capacitors])].any()

    def to_effects(self, gains: RealArray) -> sparse.csr_array:
        """By effect and unknown: how far that moves it, given one slot's `gains`."""
        entries, pattern = self._by_effect
        return with_values(pattern, gains[entries] * pattern.data)

    def chained(self, by_effect: Factored, gains: RealArray) -> Factored:
        """Gradients by the unknowns, from those by the effects."""
        return by_effect.mixed(with_values(self._by_unknown, self.to_effects(gains).data))

    def reach(self, change_of_xi: RealArray) -> float:
        """How far a step goes from the linear, where 1 is the size of a load or an impedance."""
        return float(abs(self.prior.moves(change_of_xi) / self._scales).max(initial=0.0))

    @cached_property
    def _by_effect(self) -> tuple[IndexArray, sparse.csr_array]:
        """Each value's row in the prior's factor; and that, with an effect's rows run together."""
        factor, placement = self.prior.factor, self._placement
        entries = np.repeat(np.arange(self.x.count), np.diff(factor.indptr))
        effects = self.x.effects[entries]
        count = placement.parameters.count + placement.channels.count
        order = np.lexsort((factor.indices, effects))
        starts = np.searchsorted(effects[order], np.arange(count + 1))
        pattern = sparse.csr_array(
            (factor.data[order], factor.indices[order], starts), (count, self.prior.size)
        )
        return entries[order], pattern

    @cached_property
    def _by_unknown(self) -> sparse.csc_array:
        return self._by_effect[1].T

    @cached_property
    def _scales(self) -> RealArray:
        at, size_kva, uncertainty = self.x, self._loads.size_kva, self._placement.uncertainty
        if uncertainty.load_prior is None:
            size_kva = np.maximum(size_kva, size_kva.sum() / max(len(size_kva), 1))
        whole_kva = feeder_kva(self._placement, self._loads)
        least_kva = 1e-9 if uncertainty.stated else SMALLEST_REACH * whole_kva
        scales = np.ones(at.count)
        scales[at.load_p] = scales[at.load_q] = np.maximum(size_kva, least_kva)
        scales[at.gaps] = np.maximum(self._gaps.sigmas, least_kva)
        scales[at.source] = scales[at.taps] = 0.2
        scales[at.exponent_p] = scales[at.exponent_q] = scales[at.channel_errors] = 5.0
        return scales


def feeder_kva(placement: Placement, loads: LoadPrior) -> float:
    """The size of all loads and inverters together."""
    return float(loads.size_kva.sum() + placement.reach_kva.sum() + 1.0)


@lru_cache(maxsize=8)
def _as_stated(placement: Placement, loads: LoadPrior, suspicions: Suspicions) -> Unknowns:
    return Unknowns(placement, loads, Knowledge(0.0), suspicions, NO_GAPS)
