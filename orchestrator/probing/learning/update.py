"""What a fitted cycle adds to the calibration."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime

import numpy as np

from orchestrator.grid.feeder import RealArray
from orchestrator.grid.powerflow import solve
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.estimation.case import Case, consumed_kw
from orchestrator.probing.estimation.factored import BlockRows
from orchestrator.probing.estimation.fit import Fit
from orchestrator.probing.estimation.jacobian import mean_flow
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.posterior import ByReadings
from orchestrator.probing.estimation.triangles import solved
from orchestrator.probing.learning.evidence import Evidence
from orchestrator.probing.learning.profiles import DAY_H, HOUR_S
from orchestrator.probing.learning.snapshot import Snapshot, layout_digest
from orchestrator.probing.learning.variances import Tally

FLATTENING = 100.0  # widens a cycle's own priors until 10,000 cycles weigh as much as one
MOST_STATED_ROWS = 512
ROWS_PER_CHANNEL, FEWEST_ROWS, MOST_ROWS = 2.5, 128, 400
PENDING_S, MOST_PENDING = 4 * DAY_H * HOUR_S, 288
LEVELS_S = 3 * DAY_H * HOUR_S


def learn(before: Calibration, case: Case, fit: Fit, at: datetime) -> Calibration:
    """The calibration after a good cycle."""
    model, knowledge, linear = fit.model, case.knowledge, fit.linear
    after = replace(before, at=at, cycles=before.cycles + 1, unmarked=False)
    data = fit.innovations + linear.jacobian @ model.recalled
    if model.stated:
        # A stated load may be off in the same way all day, and its prior must not count 72 times.
        # So only what the readings say whatever the loads, taps and source were is kept.
        new = evidence_of(model, linear.jacobian, data, widen_passing=FLATTENING)
        return Calibration(
            at, after.cycles, knowledge.settled.joined(new).condensed(MOST_STATED_ROWS)
        )

    channels, trust = len(linear.mean_rows), fit.misfit**-0.5
    network = evidence_of(model, linear.contrast_rows, data[channels:], trust)
    loads, rows = _evidence_of_mean(fit, trust), most_rows(model)
    now_s, level = at.timestamp(), case.level_of(consumed_kw(model, fit.xi))
    pending = [each for each in before.pending if each.at_s > now_s - PENDING_S]
    return replace(
        with_noise_learned(after, fit),
        settled=knowledge.settled.joined(network).condensed(rows),
        tracked=knowledge.tracked.joined(loads).condensed(rows),
        pending=(*pending, _snapshot(case, fit, now_s))[-MOST_PENDING:],
        levels=(*(x for x in before.levels if x[0] > now_s - LEVELS_S), (now_s, level)),
        steps=knowledge.steps.with_cycle(model.placement, model.observations),
    )


def with_noise_learned(calibration: Calibration, fit: Fit) -> Calibration:
    """Even a cycle that did not fit shows how noisy its sensors are."""
    tallies = fit.linear.noise.tallies(fit.residuals_left[1:])
    if isinstance(fit.posterior, ByReadings):
        # Without meter data the moment cannot be told from the hour, so the hour answers for both.
        names = [
            x for x in fit.model.prior.components if not x.startswith(("moment", "generation"))
        ]
        tallies |= prior_tallies(fit.model, fit.posterior, fit.innovations, names)
    variances = calibration.variances.updated(tallies, fit.model.knowledge.variances)
    return replace(calibration, variances=variances)


def prior_tallies(
    model: Model, posterior: ByReadings, innovations: RealArray, names: Iterable[str]
) -> dict[str, Tally]:
    """How far the mean's readings moved each component's unknowns, and were expected to."""
    places = {name: model.prior.components[name] for name in names}
    if not places:
        return {}
    unknowns = np.unique(np.concatenate(list(places.values()))).astype(np.intp)
    # The mean's innovations, given the contrasts', are `root` times independent unit ones.
    in_mean = np.eye(len(innovations), model.placement.channels.count)
    squares = posterior.unexplained(np.column_stack([in_mean, innovations]))
    root = np.linalg.inv(np.linalg.cholesky(squares[:-1, :-1])).T
    gain = posterior.mean(in_mean @ root, unknowns)
    moved, expected = np.zeros((2, model.prior.size))
    moved[unknowns] = (gain @ (squares[-1, :-1] @ root)) ** 2
    expected[unknowns] = np.einsum("ij,ij->i", gain, gain)
    return {name: (moved[own].sum(), expected[own].sum()) for name, own in places.items()}


def evidence_of(
    model: Model, rows: BlockRows, values: RealArray, trust: float = 1.0, widen_passing: float = 1.0
) -> Evidence:
    """What `rows @ xi = values`, with a noise of `1 / trust`, says of the unknowns that last."""
    if not len(rows):
        return Evidence.none()
    prior = model.prior
    used = np.unique(np.concatenate([block.used_rows for block in rows.blocks]))
    lasting, passing = used[prior.memory_h[used] > 0], used[prior.memory_h[used] == 0]
    names, memory_h = tuple(prior.names[x] for x in lasting.tolist()), prior.memory_h[lasting]
    if not passing.size:
        return Evidence(names, memory_h, rows.columns(lasting).dense(), values).weighted(trust**2)
    noise = ByReadings(rows.columns(passing).scaled(trust * widen_passing))
    whitener = solved(noise.factor, trust * np.eye(len(rows)))
    whitened = rows.columns(lasting).transposed_times(whitener).T
    return Evidence(names, memory_h, whitened, values @ whitener)


def most_rows(model: Model) -> int:
    return int(np.clip(ROWS_PER_CHANNEL * model.placement.channels.count, FEWEST_ROWS, MOST_ROWS))


def _evidence_of_mean(fit: Fit, trust: float) -> Evidence:
    """By the Jacobian at the expected loads.

    The estimated ones carry this cycle's noise, and a Jacobian that did would overstate every
    impedance.
    """
    rows, residuals = fit.at_start.mean_rows, fit.model.residuals(fit.x, fit.flow)
    data = fit.at_start.noise.mean_whitener @ residuals.mean(axis=0) + rows @ fit.xi
    return evidence_of(fit.model, rows, data, trust)


def _snapshot(case: Case, fit: Fit, at_s: float) -> Snapshot:
    """The mean of the readings, less what the probe's own losses have added to it."""
    model, placement, x, mean = fit.model, case.placement, fit.x, mean_flow(fit.flow)
    still = solve(mean.network, mean.connections, mean.injections, start=mean.port_voltages)
    residuals, channels = model.residuals(x, fit.flow), placement.channels
    values = case.observations.values.mean(axis=1)  # NaN wherever a slot is missing
    whole = model.present.all(axis=0)
    at_mean = model.predicted(x, still)[0] + residuals.mean(axis=0)
    values[channels.quantity, channels.point] = np.where(whole, at_mean, np.nan)
    loads = slice(len(placement.loads))
    consumed = -still.port_power_kva[loads, 0]
    return Snapshot(
        at_s=at_s,
        state=case.state.model_dump_json(exclude_defaults=True),
        silent=tuple(sorted(placement.silent)),
        layout=layout_digest(placement),
        slots=len(residuals),
        values=values,
        swing=residuals.var(axis=0),
        loads=np.array(
            [consumed.real, consumed.imag, still.port_u_pu[loads, 0], consumed_kw(model, fit.xi)]
        ),
        controls=x[np.concatenate([model.x.source, model.x.taps, model.x.capacitors])],
    )
