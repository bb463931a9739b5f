"""The source, taps and capacitors as they were last known, and how well."""

from dataclasses import dataclass

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.state import FeederState
from orchestrator.grid.feeder import RealArray
from orchestrator.grid.network import Layout
from orchestrator.grid.regulation import regulated_point
from orchestrator.probing.dispatch.bands import Band
from orchestrator.probing.dispatch.sampling import Sampler
from orchestrator.probing.dispatch.source import source_changes_pu
from orchestrator.probing.estimation.equipment_prior import CAPACITOR_SIGMA, DAILY_TAP_SIGMA
from orchestrator.probing.estimation.results import Estimate
from orchestrator.probing.learning.supply_log import SupplyLog

TAP_STEPS_IN_HOUR = 0.7  # one sigma: a regulator stays or takes a step, and seldom takes two
CAPACITOR_SIGMA_IN_HOUR = 0.25


@dataclass(frozen=True)
class LastKnown:
    """All that speaks of the controls, and its age at the period's end."""

    estimate: Estimate | None
    state: FeederState
    log: SupplyLog
    age_h: float


class Controls:
    """Rows are in the order of the layout's regulators and capacitors, and columns are draws."""

    def __init__(
        self, campaign: Campaign, layout: Layout, known: LastKnown, sampler: Sampler
    ) -> None:
        estimate, state, self._known = known.estimate, known.state, known
        regulators, capacitors = layout.regulators, layout.capacitors
        found = {("tap", x.name): (x.tap.ratio, DAILY_TAP_SIGMA) for x in regulators if x.tap}
        found |= {("capacitor", x.name): (x.closed, CAPACITOR_SIGMA) for x in capacitors}
        found |= (
            {(x.kind, x.name): (x.value, x.sigma) for x in estimate.controls} if estimate else {}
        )
        found |= {("tap", name): (ratio, 0.0) for name, ratio in state.taps.items()}
        found |= {("capacitor", name): (on, 0.0) for name, on in state.capacitors.items()}
        self.tap_ratios, self.tap_sigmas = np.reshape(
            [found["tap", unit.name] for unit in regulators], (-1, 2)
        ).T.astype(float)
        self.capacitor_states, capacitor_sigmas = np.reshape(
            [found["capacitor", unit.name] for unit in capacitors], (-1, 2)
        ).T.astype(float)
        self.source_scale = estimate.source_scale if estimate else 1.0
        self.bands = [
            Band.of(unit.tap.relay, known.log.get(unit.name)) if unit.tap.relay else None
            for unit in regulators
            if unit.tap
        ]

        self.bias_sigma_pu = (
            min((x.u_sigma_pu for x in estimate.voltages), default=0.0) if estimate else 0.0
        )
        """What even the best known voltage is off by, and so all are together."""
        errors = self._errors_of_estimate(campaign, layout, sampler)
        self.source_error: RealArray = errors[0]
        self.relay_errors: RealArray | None = errors[1:] if estimate else None
        """Of the voltage that the estimate found at each regulator, relative to it."""
        self.source_change: RealArray = source_changes_pu(
            campaign, known.log, known.age_h * bool(estimate), sampler.uniform(1)[0]
        )
        switched = min(CAPACITOR_SIGMA_IN_HOUR * known.age_h**0.5, CAPACITOR_SIGMA)
        sigmas = np.minimum(np.hypot(capacitor_sigmas, switched), CAPACITOR_SIGMA)
        self.capacitor_changes: RealArray = sigmas[:, None] * sampler.normal(len(sigmas))
        steps = np.array([unit.tap.step for unit in regulators if unit.tap])
        sigmas = np.minimum(TAP_STEPS_IN_HOUR * steps * known.age_h**0.5, DAILY_TAP_SIGMA)
        self.tap_wander: RealArray = sigmas[:, None] * sampler.normal(len(sigmas))
        """The move of a tap whose relay is not counted on."""

    def _errors_of_estimate(
        self, campaign: Campaign, layout: Layout, sampler: Sampler
    ) -> RealArray:
        """Of the voltage at the source, and at each regulator. The sensors' bias is in all."""
        feeder, estimate = campaign.grid, self._known.estimate
        if estimate is None:
            return campaign.uncertainty.source_error_pu * sampler.normal(1)
        sigma_at = {(each.bus, each.phase): each.u_sigma_pu for each in estimate.voltages}
        head = feeder.nodes[feeder.source.nodes[0]]
        points = [(head.bus, head.phase), *(regulated_point(feeder, x) for x in layout.regulators)]
        unknown = [campaign.uncertainty.source_error_pu] + [DAILY_TAP_SIGMA] * len(
            layout.regulators
        )
        sigmas = np.array(list(map(sigma_at.get, points, unknown)))
        shared = self.bias_sigma_pu
        own = np.sqrt(np.maximum(sigmas**2 - shared**2, 0))
        return np.asarray(shared * sampler.normal(1) + own[:, None] * sampler.normal(len(own)))
