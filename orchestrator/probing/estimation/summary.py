"""Turns a fit into the estimate that is reported."""

from collections.abc import Sequence

import numpy as np

from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.grid.powerflow import Injections, solve
from orchestrator.probing.estimation.curvature import with_expected_losses
from orchestrator.probing.estimation.deviations import Deviations, deviations
from orchestrator.probing.estimation.fit import Fit
from orchestrator.probing.estimation.loads import unmetered_loads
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

UNDETERMINED_SHARE = 0.99  # of a prior that only stands in for none


def summarise(fit: Fit, findings: Sequence[Finding]) -> Estimate:
    quality = FitQuality(
        converged=fit.converged,
        iterations=fit.iterations,
        chi_square=fit.chi_square,
        degrees_of_freedom=fit.degrees_of_freedom,
        p_value=fit.p_value,
    )
    if not fit.fits:
        return Estimate(good=False, reason=_misfit(fit), findings=tuple(findings), fit=quality)
    model, unknowns = fit.model, fit.model.unknowns
    moved = deviations(model, fit.flow, fit.slope, fit.posterior.spread)
    fit = with_expected_losses(fit, moved)
    loads, groups, total = unmetered_loads(model, fit.flow, moved)
    x = unknowns.values(fit.z)
    mean_power = fit.flow.port_power_kva.mean(axis=1)
    reason = _undetermined(loads) if model.placement.uncertainty.load_prior is None else None
    inputs = slice(len(model.placement.loads), None)
    lines = model.placement.connections.layout.lines
    scales = zip(x[unknowns.line_r].tolist(), x[unknowns.line_x].tolist(), strict=True)
    return Estimate(
        good=reason is None,
        reason=reason,
        loads=loads,
        total=total,
        groups=groups,
        voltages=_voltages(fit, moved, mean_power),
        injections=tuple(
            Injection(bus=port.bus, phase=port.phase, p_kw=power.real, q_kvar=power.imag)
            for port, power, point in zip(
                model.placement.connections.ports[inputs],
                mean_power[inputs].tolist(),
                model.placement.inputs,
                strict=True,
            )
            if model.placement.point_devices[point].id not in model.placement.silent
        ),
        source_scale=x[unknowns.source][0],
        line_scales={a.name: pair for a, pair in zip(lines, scales, strict=True) if pair != (1, 1)},
        controls=(*_controls(fit, x, moved), *_switches(fit, findings)),
        exponent=_exponent(fit, x, moved, mean_power),
        findings=tuple(findings),
        fit=quality,
    )


def _misfit(fit: Fit) -> str:
    symptom = (
        f"The readings do not fit the feeder: chi-square is {fit.chi_square:.3g} for "
        f"{fit.degrees_of_freedom} degrees of freedom."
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


def _voltages(fit: Fit, moved: Deviations, mean_power: ComplexArray) -> tuple[Voltage, ...]:
    flow, placement = fit.flow, fit.model.placement
    linearised = placement.voltage_matrix @ flow.state[:, :1]
    rises = ((placement.voltage_matrix @ moved.state) * (abs(linearised) / linearised)).real
    if flow.state.shape[1] > 1:
        mean = Injections(mean_power[:, None], None, flow.injections.source_scale)
        flow = solve(flow.network, flow.connections, mean, start=flow.port_voltages[:, :1])
    voltages = placement.voltage_matrix @ flow.state[:, 0]
    table = np.array([abs(voltages), _norms(rises), np.angle(voltages, deg=True)]).T.tolist()
    return tuple(
        Voltage(bus=port.bus, phase=port.phase, u_pu=u, u_sigma_pu=sigma, theta_deg=theta)
        for port, (u, sigma, theta) in zip(placement.voltage_ports, table, strict=True)
    )


def _controls(fit: Fit, x: RealArray, moved: Deviations) -> tuple[Control, ...]:
    unknowns, layout = fit.model.unknowns, fit.model.placement.connections.layout
    names = [unit.name for unit in layout.regulators] + [unit.name for unit in layout.capacitors]
    return tuple(
        Control(
            kind="tap" if index < unknowns.taps.stop else "capacitor",
            name=name,
            value=x[index],
            sigma=float(np.linalg.norm(moved.unknowns[index])),
        )
        for index, name in enumerate(names, unknowns.taps.start)
    )


def _switches(fit: Fit, findings: Sequence[Finding]) -> list[Control]:
    closed = {line.name for line in fit.model.placement.connections.layout.lines}
    return [
        Control(kind="switch", name=finding.subject, value=finding.subject in closed, sigma=0)
        for finding in findings
        if finding.kind == "switch"
    ]


def _exponent(
    fit: Fit, x: RealArray, moved: Deviations, mean_power: ComplexArray
) -> Exponent | None:
    """The loads' exponents, weighted by the power that each draws."""
    unknowns, loads = fit.model.unknowns, fit.model.placement.loads
    power = mean_power[: len(loads)] * [not load.generates_only for load in loads]
    p, q = abs(power.real), abs(power.imag)
    if not (p.any() and q.any()):
        return None
    p, q = p / p.sum(), q / q.sum()
    return Exponent(
        p=p @ x[unknowns.exponent_p],
        q=q @ x[unknowns.exponent_q],
        p_sigma=float(np.linalg.norm(p @ moved.unknowns[unknowns.exponent_p])),
        q_sigma=float(np.linalg.norm(q @ moved.unknowns[unknowns.exponent_q])),
    )


def _norms(rows: RealArray) -> RealArray:
    norms: RealArray = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return norms
