"""The band that each regulator holds: the feeder file's, placed and checked by the cycles."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from orchestrator.grid.feeder import RealArray
from orchestrator.grid.relay import Relay

SETTING_SIGMA = 0.01  # of the target: a stale setting, and the relay's own error
OFFSETS = np.linspace(-4, 4, 321)  # in those sigmas
STRAY_LIKELIHOOD = 1e-4
STRAY_SIGMAS = 3.0


@dataclass(frozen=True)
class Band:
    """What is known of one relay's band. It has the file's width, and an uncertain centre."""

    centres_pu: RealArray
    cumulative: RealArray  # the posterior probability, up to each of those centres
    width_pu: float
    measured: bool
    """Cycles have placed it, so that it shares the error of the voltage that they found."""
    chance_of_holding: float
    """That the regulator is in service, and will keep to it."""

    @classmethod
    def of(cls, relay: Relay, logged: RealArray | None) -> "Band":
        """`logged` holds the relay's rows of the supply log."""
        half_pu = relay.bandwidth_pu / 2
        _, u_pu, sigmas = (np.empty((0, 3)) if logged is None else logged).T
        sharp = sigmas * relay.target_pu < half_pu
        u_pu, sigmas_pu = u_pu[sharp], np.maximum(sigmas[sharp] * relay.target_pu, 1e-4)
        centres_pu = relay.target_pu * (1 + SETTING_SIGMA * OFFSETS)
        inside_by = (half_pu - abs(u_pu - centres_pu[:, None])) / sigmas_pu
        log_posterior = np.log(ndtr(inside_by) + STRAY_LIKELIHOOD).sum(axis=1) - OFFSETS**2 / 2
        weights = np.exp(log_posterior - log_posterior.max())
        strays = inside_by[log_posterior.argmax()] < -STRAY_SIGMAS
        # Laplace's rule of succession, but one that is out of its band now is not counted on.
        chance = 0.0 if strays[-1:].any() else ((~strays).sum() + 1) / (len(strays) + 2)
        cumulative = (weights.cumsum() - weights / 2) / weights.sum()
        return cls(centres_pu, cumulative, relay.bandwidth_pu, bool(sharp.any()), float(chance))

    def centre_pu(self, probabilities: RealArray | float) -> RealArray:
        """These quantiles of the centre."""
        return np.asarray(np.interp(probabilities, self.cumulative, self.centres_pu))
