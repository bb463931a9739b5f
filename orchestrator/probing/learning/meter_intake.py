"""Takes new meter data into a calibration.

The data gives the loads' profiles. It also tells what the loads were in the cycles that it covers,
whose means then calibrate the sensors. The evidence that those means gave before is dropped
whole, and made afresh from the cycles that are still pending, so that nothing counts twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.state import FeederState
from orchestrator.errors import GridprobeError, InputError
from orchestrator.grid.feeder import RealArray
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.estimation.case import FOUND_LEVEL_SIGMA, Case
from orchestrator.probing.estimation.factored import BlockRows
from orchestrator.probing.estimation.fit import GROSS_MISFIT
from orchestrator.probing.estimation.jacobian import linearise
from orchestrator.probing.estimation.load_prior import LoadPrior
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.observations import Observations
from orchestrator.probing.estimation.posterior import ByReadings
from orchestrator.probing.learning.evidence import Evidence
from orchestrator.probing.learning.habits import LoadBuses
from orchestrator.probing.learning.knowledge import Knowledge
from orchestrator.probing.learning.profiles import HOUR_S, WEEK_H, WINDOW_H, fit_profiles
from orchestrator.probing.learning.snapshot import Snapshot, layout_digest
from orchestrator.probing.learning.update import evidence_of, most_rows, prior_tallies
from orchestrator.probing.placement import Placement
from orchestrator.probing.present import in_state

BATCH_S = 6 * HOUR_S  # less data than this waits, but no longer than this
LEAST_COVERAGE = 0.5  # of the load: a cycle with less is left out, lest its prior count each time
MOST_SETTLED, MOST_TRACKED_AGAIN = 36, 12  # cycles at one intake, which bounds its time
PLAUSIBLE = (0.01, 20.0)  # the meters' mean, over the feeder file's loads
CYCLES_AT_ONCE = 6


def take_in(
    campaign: Campaign, calibration: Calibration | None, history: MeterHistory, now: datetime
) -> Calibration | None:
    """The calibration with all of `history` up to `now` in it; None if it should stay as it is.

    Raises `InputError` for data that cannot be this feeder's.
    """
    before, now_s = calibration or Calibration(), now.timestamp()
    history = history.between(-np.inf, now_s)
    if campaign.uncertainty.stated or not campaign.learning.enabled or not len(history.ends_s):
        return None
    until_s = float(history.ends_s[-1])
    news_s, waited_s = until_s - before.meters_until_s, now_s - before.meters_taken_s
    if news_s <= 0 or max(news_s, waited_s) < BATCH_S:
        return None

    _refuse_wrong_scale(campaign, history.between(until_s - WINDOW_H * HOUR_S, until_s))
    covered = [each for each in before.pending if each.at_s < until_s]
    profiles = fit_profiles(history) or before.profiles
    after = replace(
        before,
        settled=before.settled_for(campaign),
        unmarked=False,
        profiles=profiles,
        pending=before.pending[len(covered) :],
        meters_until_s=until_s,
        meters_taken_s=now_s,
    )
    if not covered and profiles is before.profiles:
        return after
    after = replace(after, tracked=Evidence.none(), levels=())
    some = covered[:: 1 + len(covered) // (MOST_SETTLED + 1)]
    return _tracked_again(campaign, _settled(campaign, after, some, history))


def _refuse_wrong_scale(campaign: Campaign, history: MeterHistory) -> None:
    buses, counts = LoadBuses.of(campaign), np.isfinite(history.p_kw).sum(axis=0)
    mean_kw = np.nansum(abs(history.p_kw), axis=0, dtype=float) / np.maximum(counts, 1)
    filed = dict(zip(buses.names, buses.filed_kw + buses.generation_kw, strict=True))
    filed_kw = np.array([filed.get(bus, 0.0) for bus in history.buses]) * (counts > 0)
    if filed_kw.any():
        ratio = mean_kw[filed_kw > 0].sum() / filed_kw.sum()
        if not PLAUSIBLE[0] < ratio < PLAUSIBLE[1]:
            raise InputError(
                f"The meter history's loads are {ratio:.3g} times the feeder file's, which looks "
                "like a wrong unit. Check it with `gridprobe meters`, and set meter_data.unit."
            )


def _settled(
    campaign: Campaign, calibration: Calibration, covered: Sequence[Snapshot], history: MeterHistory
) -> Calibration:
    for start in range(0, len(covered), CYCLES_AT_ONCE):
        knowledge = Knowledge.as_learned(campaign, calibration)
        new, variances, rows, last_s = Evidence.none(), calibration.variances, 0, 0.0
        for past in _revisited(campaign, covered[start : start + CYCLES_AT_ONCE], knowledge):
            p_kw = _metered_kw(history, LoadBuses.of(past.case.campaign), past.snapshot.at_s)
            if p_kw is None:
                continue
            loads = past.case.learned_loads(past.level).metered(p_kw, past.snapshot.loads[2])
            model, jacobian, data = past.linearised(loads)
            posterior = ByReadings(jacobian, knowledge.posterior)
            innovations = data - jacobian @ model.recalled
            misfit = float(posterior.unexplained(innovations)) / max(model.read.sum(), 1)
            if misfit < GROSS_MISFIT:  # else the meters' unit or clock is wrong
                trust = max(misfit, 1.0) ** -0.5
                new = new.aged((past.snapshot.at_s - last_s) / HOUR_S)
                new = new.joined(evidence_of(model, jacobian, data, trust))
                last_s = past.snapshot.at_s
                names = [x for x in model.prior.components if x.startswith("moment")]
                tallies = prior_tallies(model, posterior, innovations, names)
                variances = variances.updated(tallies, knowledge.variances)
                rows = most_rows(model)
        if rows:  # what changes within days is of that time, and says nothing of this
            settled = calibration.settled.joined(new.without(new.memory_h < WEEK_H))
            calibration = replace(calibration, settled=settled.condensed(rows), variances=variances)
    return calibration


def _tracked_again(campaign: Campaign, calibration: Calibration) -> Calibration:
    knowledge = Knowledge.as_learned(campaign, calibration)
    tracked, levels = Evidence.none(), []
    last_s = calibration.at.timestamp()
    for past in _revisited(campaign, calibration.pending[-MOST_TRACKED_AGAIN:], knowledge):
        loads = past.case.learned_loads(past.level).forecast(
            FOUND_LEVEL_SIGMA, past.snapshot.loads[2]
        )
        model, jacobian, data = past.linearised(loads)
        tracked = tracked.aged((past.snapshot.at_s - last_s) / HOUR_S)
        tracked = tracked.joined(evidence_of(model, jacobian, data))
        if len(tracked.rows) > 1.5 * most_rows(model):
            tracked = tracked.condensed(most_rows(model))
        levels.append((last_s := past.snapshot.at_s, past.level))
    tracked = tracked.aged((calibration.at.timestamp() - last_s) / HOUR_S)
    return replace(calibration, tracked=tracked, levels=tuple(levels))


@dataclass(frozen=True)
class _PastCycle:
    snapshot: Snapshot
    case: Case

    @property
    def level(self) -> float:
        return self.case.level_of(self.snapshot.loads[3])

    def linearised(self, loads: LoadPrior) -> tuple[Model, BlockRows, RealArray]:
        """`jacobian @ xi = data`, around that cycle's loads and the network as now known."""
        case, snapshot = self.case, self.snapshot
        model = case.model(loads)
        at, x = model.x, model.prior.values(model.recalled)
        x[np.concatenate([at.source, at.taps, at.capacitors])] = snapshot.controls
        expected = model.flow(x)
        x[at.load_p], x[at.load_q] = snapshot.loads[:2]
        residuals = model.residuals(x, model.flow(x, expected.port_voltages))
        linear = linearise(model, expected, residuals)  # see `update._evidence_of_mean` for why
        moved = np.bincount(at.effects, linear.gains * (x - model.prior.centre))
        from_centre = linear.gradients.transposed_times(moved)
        return model, linear.mean_rows, linear.noise.mean_whitener @ (residuals[0] + from_centre)


def _revisited(
    campaign: Campaign, snapshots: Sequence[Snapshot], knowledge: Knowledge
) -> list[_PastCycle]:
    """Those whose devices and loads are still the campaign's."""
    cycles = []
    for snapshot in snapshots:
        state = FeederState.model_validate_json(snapshot.state)
        try:
            then = in_state(campaign, state)
            placement = Placement.of(then, snapshot.silent)
        except GridprobeError:
            continue
        if layout_digest(placement) == snapshot.layout:
            read = Observations((1,), snapshot.values[:, None], snapshot.slots, snapshot.swing)
            case = Case(then, placement, read, knowledge.moved_to(snapshot.at_s), state)
            cycles.append(_PastCycle(snapshot, case))
    return cycles


def _metered_kw(history: MeterHistory, buses: LoadBuses, at_s: float) -> RealArray | None:
    """Each bus's consumption in the interval around that moment, if enough of them have one."""
    around = history.between(at_s, at_s + history.interval_s)
    if not len(around.ends_s):
        return None
    read = dict(zip(around.buses, around.p_kw[0].tolist(), strict=True))
    p_kw = np.array([read.get(bus, np.nan) for bus in buses.names])
    covered_kw = buses.filed_kw[~np.isnan(p_kw)].sum()
    return p_kw if covered_kw >= LEAST_COVERAGE * buses.filed_kw.sum() else None
