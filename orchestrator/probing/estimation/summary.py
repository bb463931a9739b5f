"""Turns a fit into the estimate that is reported."""

from collections.abc import Sequence

import numpy as np

from orchestrator.grid.feeder import ComplexArray, Line, RealArray, Transformer
from orchestrator.grid.network import SMALLEST_SCALE
from orchestrator.grid.powerflow import Flow, Injections, solve
from orchestrator.probing.channels import U
from orchestrator.probing.estimation.curvature import step_for_losses
from orchestrator.probing.estimation.deviations import Deviations, deviations
from orchestrator.probing.estimation.equipment_prior import MODEL_ERROR
from orchestrator.probing.estimation.fit import Fit
from orchestrator.probing.estimation.loads import unmetered_loads
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.response import own_responses, widened_where_unprobed
from orchestrator.probing.estimation.results import (
    BusLoad,
    Control,
    Estimate,
    Exponent,
    Finding,
    FitQuality,
    Injection,
    Voltage,
)
from orchestrator.probing.estimation.skew import skewed_loads
from orchestrator.probing.placement import Placement

UNDETERMINED_SHARE = 0.99  # of a prior that only stands in for none
ADVICE = {
    "sensor": "If this recurs, check that device",
    "slot": "Nothing needs doing unless this recurs",
    "line": "Check its length and conductor in the feeder file",
    "switch": "Correct it in the feeder file, or in the feeder's state",
    "phase": "Check that device's wiring, and its `phases`",
    "calibration": "Error bars are wider for some days. If the feeder changed, update its file",
}


def summarise(fit: Fit, findings: Sequence[Finding]) -> Estimate:
    model, linear, usable = fit.model, fit.linear, fit.usable
    findings = [_with_advice(finding) for finding in findings]
    quality = FitQuality(
        converged=fit.converged,
        iterations=fit.iterations,
        chi_square=fit.chi_square,
        degrees_of_freedom=fit.degrees_of_freedom,
        p_value=fit.p_value,
        widened_by=fit.misfit**0.5 if usable else 1.0,
    )
    if not usable:
        return Estimate(good=False, reason=_misfit(fit), findings=tuple(findings), fit=quality)
    if fit.misfit > 1:
        findings = [*findings, _widened(quality.widened_by)]
    moved = deviations(model, linear, quality.widened_by * fit.posterior.spread)
    to_expected = fit.step + step_for_losses(fit, moved)
    to_skewed, skewed = skewed_loads(fit, fit.xi + to_expected)
    xi = fit.xi + to_expected + to_skewed
    x = model.prior.values(xi)
    flow = model.flow(x, fit.flow.port_voltages)
    loads, groups, total = unmetered_loads(model, linear, flow, moved, skewed)
    loads = loads if model.stated else _with_hourly_means(loads, model, xi)
    mean_power = flow.port_power_kva.mean(axis=1)
    reason = _undetermined(loads) if model.placement.uncertainty.load_prior is None else None
    layout, at = model.placement.layout, model.x
    return Estimate(
        good=reason is None,
        reason=reason,
        loads=loads,
        total=total,
        groups=groups,
        voltages=_voltages(model, flow, moved),
        injections=_injections(model.placement, mean_power),
        source_scale=x[at.source][0],
        line_scales=_scales(layout.lines, x[at.line_r], x[at.line_x]),
        transformer_scales=_scales(
            layout.service_transformers, x[at.transformer_r], x[at.transformer_x]
        ),
        response=widened_where_unprobed(model, own_responses(model, flow, linear, moved)),
        controls=(*_controls(fit, x, moved), *_switches(fit, findings)),
        exponent=_exponent(fit, x, moved, mean_power),
        findings=tuple(findings),
        fit=quality,
    )


def _with_hourly_means(
    loads: Sequence[BusLoad], model: Model, xi: RealArray
) -> tuple[BusLoad, ...]:
    """Each load less what is put down to the moment's appliances."""
    moment_kw = dict.fromkeys(model.placement.unmetered_ports, 0.0)
    by_load = (model.prior.values(xi) - model.prior.values_without("moment", xi))[
        model.x.load_p
    ].tolist()
    for load, p_kw in zip(model.placement.loads, by_load, strict=True):
        moment_kw[load.bus] += p_kw
    return tuple(x.model_copy(update={"hourly_kw": x.p_kw - moment_kw[x.bus]}) for x in loads)


def _with_advice(finding: Finding) -> Finding:
    if finding.kind not in ADVICE:
        return finding
    return finding.model_copy(update={"message": f"{finding.message}. {ADVICE[finding.kind]}"})


def _widened(factor: float) -> Finding:
    message = (
        f"The estimate is usable, with error bars {factor:.1f} times as wide: the readings fit "
        "less well than usual, and no one fault explains it. If this lasts, check the feeder file"
    )
    return Finding(kind="fit", subject="error bars", message=message)


def _injections(placement: Placement, mean_power: ComplexArray) -> tuple[Injection, ...]:
    powers = mean_power[len(placement.loads) :].tolist()
    return tuple(
        Injection(bus=port.bus, phase=port.phase, p_kw=power.real, q_kvar=power.imag)
        for point, power in zip(placement.inputs, powers, strict=True)
        for device, port in [(placement.point_devices[point], placement.points[point])]
        if not (device.reads_net and device.id in placement.silent)
    )


def _scales(
    elements: Sequence[Line | Transformer], r: RealArray, x: RealArray
) -> dict[str, tuple[float, float]]:
    pairs = zip(*(np.maximum(part, SMALLEST_SCALE).tolist() for part in (r, x)), strict=True)
    return {each.name: pair for each, pair in zip(elements, pairs, strict=True) if pair != (1, 1)}


def _misfit(fit: Fit) -> str:
    symptom = (
        f"The readings do not fit the feeder: chi-square is {fit.misfit:.3g} times too large."
        if fit.converged
        else f"The estimate did not converge in {fit.iterations} iterations."
    )
    return (
        f"{symptom} Check that the feeder file and its state are current, that `uncertainty` is "
        "not too hopeful, and that the loads are near the file's or a forecast is given."
    )


def _undetermined(loads: Sequence[BusLoad]) -> str | None:
    buses = [x.bus for x in loads if min(p.data_share for p in x.phases) < UNDETERMINED_SHARE]
    if not buses:
        return None
    listed = ", ".join(buses[:10]) + (f" and {len(buses) - 10} more" if len(buses) > 10 else "")
    return (
        f"The readings do not determine the loads at {listed}. "
        "Set `uncertainty.load_prior`, or see `gridprobe advise`."
    )


def _voltages(model: Model, flow: Flow, moved: Deviations) -> tuple[Voltage, ...]:
    placement, mean_power = model.placement, flow.port_power_kva.mean(axis=1)
    linearised = placement.voltage_matrix @ flow.state[:, :1]
    rises = ((placement.voltage_matrix @ moved.state) * (abs(linearised) / linearised)).real
    if flow.state.shape[1] > 1:
        mean = Injections(mean_power[:, None], None, flow.injections.source_scale)
        flow = solve(flow.network, flow.connections, mean, start=flow.port_voltages[:, :1])
    voltages = placement.voltage_matrix @ flow.state[:, 0]
    sigmas = np.hypot(_norms(rises), 0 if model.stated else _shared_bias_pu(model))
    table = np.array([abs(voltages), sigmas, np.angle(voltages, deg=True)]).T.tolist()
    return tuple(
        Voltage(bus=port.bus, phase=port.phase, u_pu=u, u_sigma_pu=sigma, theta_deg=theta)
        for port, (u, sigma, theta) in zip(placement.voltage_ports, table, strict=True)
    )


def _shared_bias_pu(model: Model) -> float:
    """Sensors of one make or calibration may err alike, and no reading can show it.

    So many of them together are trusted no further than the best one alone.
    """
    biases_pu = model.placement.sensor_figure("u_bias_pu")
    read = model.read[: len(biases_pu)]
    return float(np.hypot(biases_pu[read].min() if read.any() else 0, MODEL_ERROR[U]))


def _controls(fit: Fit, x: RealArray, moved: Deviations) -> tuple[Control, ...]:
    at, layout = fit.model.x, fit.model.placement.layout
    names = [unit.name for unit in layout.regulators] + [unit.name for unit in layout.capacitors]
    return tuple(
        Control(
            kind="tap" if index in at.taps else "capacitor",
            name=name,
            value=x[index],
            sigma=float(np.linalg.norm(moved.x[index])),
        )
        for index, name in zip([*at.taps, *at.capacitors], names, strict=True)
    )


def _switches(fit: Fit, findings: Sequence[Finding]) -> list[Control]:
    closed = {line.name for line in fit.model.placement.layout.lines}
    return [
        Control(kind="switch", name=finding.subject, value=finding.subject in closed, sigma=0)
        for finding in findings
        if finding.kind == "switch"
    ]


def _exponent(
    fit: Fit, x: RealArray, moved: Deviations, mean_power: ComplexArray
) -> Exponent | None:
    """The loads' exponents, weighted by the power that each draws."""
    at, loads = fit.model.x, fit.model.placement.loads
    power = mean_power[: len(loads)] * [not load.generates_only for load in loads]
    p, q = abs(power.real), abs(power.imag)
    if not (p.any() and q.any()):
        return None
    p, q = p / p.sum(), q / q.sum()
    return Exponent(
        p=p @ x[at.exponent_p],
        q=q @ x[at.exponent_q],
        p_sigma=float(np.linalg.norm(p @ moved.x[at.exponent_p])),
        q_sigma=float(np.linalg.norm(q @ moved.x[at.exponent_q])),
    )


def _norms(rows: RealArray) -> RealArray:
    norms: RealArray = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return norms
