"""Carries evidence from cycle to cycle.

Loads, taps and the source may be off in the same way all day, and a prior that was applied 72 times
would then be counted 72 times. So only what the readings say *whatever those were* is kept.
"""

import hashlib
from datetime import datetime
from functools import lru_cache

import numpy as np
from scipy.linalg import cho_solve

from orchestrator.campaign.model import Campaign
from orchestrator.grid.feeder import Feeder, RealArray
from orchestrator.probing.estimation.calibration import Calibration, Evidence
from orchestrator.probing.estimation.fit import Fit
from orchestrator.probing.estimation.posterior import stacked_factor

FLATTENING = 100.0  # widens a cycle's own priors until 10,000 cycles weigh as much as one
MOST_DIRECTIONS = 512
FAINTEST = 0.05  # evidence this weak against the prior is not worth its storage


def recall(campaign: Campaign, calibration: Calibration | None, at: datetime) -> Evidence | None:
    """What still holds at `at`; nothing from another set-up, or from this cycle or a later one."""
    if not (calibration and campaign.learning.enabled):
        return None
    if calibration.fingerprint != fingerprint(campaign) or calibration.at >= at:
        return None
    age_h = (at - calibration.at).total_seconds() / 3600
    return calibration.evidence.faded(0.5 ** (age_h / campaign.learning.half_life_h))


def learn(fit: Fit) -> Evidence:
    """The fit's earlier evidence together with that of its own readings."""
    model, jacobian = fit.model, fit.slope.jacobian
    names = model.evidence.names or tuple(model.unknowns.lasting_names())
    if not names:
        return Evidence.none()
    passing, lasting = np.hsplit(jacobian, [model.size - len(names)])
    passing = FLATTENING * passing
    factor = stacked_factor(passing)

    def probes(directions: RealArray) -> RealArray:
        """Orthonormal sums of readings that see these directions, and nothing that passes."""
        seen = lasting @ directions
        mimic = np.zeros((passing.shape[1], seen.shape[1]))
        for _ in range(2 if factor.size else 0):  # the second round refines the first
            mimic += cho_solve((factor, False), passing.T @ (seen - passing @ mimic) - mimic)
        seen -= passing @ mimic
        strengths, turns = np.linalg.eigh(seen.T @ seen + mimic.T @ mimic)
        kept = strengths > FAINTEST**2
        sums: RealArray = seen @ (turns[:, kept] / np.sqrt(strengths[kept]))
        return sums

    if len(names) <= MOST_DIRECTIONS:
        sums = probes(np.eye(len(names)))
    else:  # a random start and one power step find the strongest directions
        start = np.random.default_rng(0).normal(size=(len(names), MOST_DIRECTIONS))
        sums = probes(np.linalg.qr(lasting.T @ probes(start))[0])
    turns, strengths, directions = np.linalg.svd(sums.T @ lasting, full_matrices=False)
    data = fit.residuals + jacobian @ fit.optimum
    return Evidence(names, strengths[:, None] * directions, turns.T @ (sums.T @ data))


def fingerprint(campaign: Campaign) -> str:
    """Changes with the feeder, with any device, and with the priors that evidence is scaled by."""
    devices = sorted(device.model_dump_json(exclude_defaults=True) for device in campaign.devices)
    doubt = campaign.uncertainty
    priors = doubt.u_bias_pu, doubt.line_error, doubt.load_exponent, doubt.load_exponent_sigma
    text = repr((_feeder_digest(campaign.grid), devices, priors))
    return hashlib.sha256(text.encode()).hexdigest()


@lru_cache(maxsize=8)
def _feeder_digest(feeder: Feeder) -> str:
    digest = hashlib.sha256()
    parts = (*feeder.nodes, *feeder.lines, *feeder.transformers, *feeder.shunts, *feeder.loads)
    for part in (feeder.source, *parts):
        for value in (getattr(part, name) for name in type(part).__annotations__):
            # Rounded, so that another machine's last digits do not pass for a change.
            array = isinstance(value, np.ndarray)
            digest.update(value.astype(np.complex64).tobytes() if array else repr(value).encode())
    return digest.hexdigest()
