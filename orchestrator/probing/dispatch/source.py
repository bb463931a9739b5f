"""How far the source voltage may move, learned from how far it has moved between cycles."""

import numpy as np
from scipy.special import ndtri, stdtrit

from orchestrator.campaign.model import Campaign
from orchestrator.grid.feeder import RealArray
from orchestrator.probing.learning.profiles import HOUR_S
from orchestrator.probing.learning.supply_log import SOURCE, SupplyLog

USUAL_CHANGE_PU = 0.005  # one sigma, within an hour
PRIOR_CHANGES = 4  # that the figure above counts for
MEASURED_SHARE = 0.25  # of the prior's sigma; an estimate that is vaguer hides the changes


def source_changes_pu(
    campaign: Campaign, log: SupplyLog, hours: float, probabilities: RealArray
) -> RealArray:
    """These quantiles of the source's change over so many hours.

    Each is the widest of three: Student's t for the changes seen, their own quantile, which
    catches the steps of a tap changer upstream, and the campaign's `source_change_pu`, if given.
    """
    given_pu, unknown_pu = campaign.envelopes.source_change_pu, campaign.uncertainty.source_error_pu
    in_hour_pu = USUAL_CHANGE_PU if given_pu is None else given_pu
    prior_pu = min(in_hour_pu * hours**0.5, max(unknown_pu, in_hour_pu))
    rows = log.get(SOURCE, np.empty((0, 3)))
    changes_pu, count = _changes_over(rows[rows[:, 2] < MEASURED_SHARE * unknown_pu], hours)
    upper = np.maximum(probabilities, 1 - probabilities)
    sizes_pu = prior_pu * ndtri(upper)
    if count:
        freedom = PRIOR_CHANGES + count
        variance = (PRIOR_CHANGES * prior_pu**2 + count * np.mean(changes_pu**2)) / freedom
        learned_pu = np.maximum(
            variance**0.5 * stdtrit(freedom, upper), np.quantile(abs(changes_pu), 2 * upper - 1)
        )
        sizes_pu = learned_pu if given_pu is None else np.maximum(learned_pu, sizes_pu)
    return np.asarray(np.sign(probabilities - 0.5) * sizes_pu)


def _changes_over(rows: RealArray, hours: float) -> tuple[RealArray, float]:
    """Between logged cycles about that far apart, and how many of them are independent."""
    times_h, u_pu = rows[:, 0] / HOUR_S, rows[:, 1]
    if len(rows) < 2 or not hours:
        return np.empty(0), 0.0
    later = np.rint(np.interp(times_h + hours, times_h, np.arange(len(rows)))).astype(np.intp)
    lags_h = times_h[later] - times_h
    alike = (lags_h > 2 * hours / 3) & (lags_h < 2 * hours)
    # A shorter lag is stretched as a random walk's. A longer one is left as it is.
    changes_pu = (u_pu[later] - u_pu)[alike] * np.sqrt(np.maximum(hours / lags_h[alike], 1))
    return changes_pu, float(np.sum(1 / (later - np.arange(len(rows)))[alike]))
