"""The voltages and flows that would follow from given setpoints."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Inverter
from orchestrator.errors import InputError
from orchestrator.files.problems import Problems, did_you_mean
from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.grid.network import Network
from orchestrator.grid.powerflow import Flow
from orchestrator.probing.dispatch.results import (
    ExpectedFlow,
    ExpectedLoading,
    ExpectedVoltage,
    InverterOutput,
)
from orchestrator.probing.dispatch.scenarios import Scenarios

QUANTILES = (0.025, 0.975)
ROUNDING = 1.001  # of a rating


def checked_setpoints(campaign: Campaign, given: Mapping[str, Any]) -> dict[str, InverterOutput]:
    """Each is a number of kW, or an output's fields. Raises `InputError` with every fault."""
    if not isinstance(given, Mapping):
        raise InputError('Give the setpoints by inverter, such as {"inv-1": {"p_kw": 5}}.')
    inverters = {inverter.id: inverter for inverter in campaign.inverters}
    setpoints, problems = {}, Problems()
    for id_, value in given.items():
        with problems.collect():
            if id_ not in inverters:
                hint = did_you_mean(str(id_), inverters)
                raise InputError(f"Campaign {campaign.name} has no inverter {id_!r}.{hint}")
            setpoints[id_] = _within_rating(inverters[id_], _as_setpoint(id_, value))
    problems.raise_any()
    return setpoints


def _as_setpoint(id_: str, value: Any) -> InverterOutput:
    try:
        return InverterOutput.model_validate(
            value if isinstance(value, Mapping | InverterOutput) else {"p_kw": value}
        )
    except ValidationError as error:
        raise InputError(
            *(
                f"The setpoint of {id_}: {'.'.join(map(str, each['loc']))}: {each['msg'].lower()}. "
                "Give p_kw, and q_kvar if it is not zero."
                for each in error.errors()
            )
        ) from None


def _within_rating(inverter: Inverter, setpoint: InverterOutput) -> InverterOutput:
    if (kva := np.hypot(setpoint.p_kw, setpoint.q_kvar)) > ROUNDING * inverter.kva:
        raise InputError(
            f"The setpoint of {inverter.id} is {kva:g} kVA, above its rating of "
            f"{inverter.kva:g} kVA. Setpoints are in kW and kvar."
        )
    if inverter.kind == "pv" and setpoint.p_kw < 0:
        raise InputError(
            f"The setpoint of {inverter.id} is {setpoint.p_kw:g} kW, but PV cannot take power. "
            "Output is positive."
        )
    return setpoint


def expected_voltages(
    scenarios: Scenarios, flow: Flow, impedance_errors: ComplexArray
) -> tuple[ExpectedVoltage, ...]:
    monitored = scenarios.ports.monitored
    states = (
        flow.state + scenarios.supply_errors.whole() + scenarios.per_tap @ scenarios.regulators.taps
    )
    states += impedance_errors @ scenarios.mixing
    table = _with_interval(monitored.u_pu(flow.state), monitored.u_pu(states), decimals=5)
    return tuple(
        ExpectedVoltage(bus=port.bus, phase=port.phase, u_pu=u, u_low_pu=low, u_high_pu=high)
        for port, (u, low, high) in zip(monitored.ports, table, strict=True)
    )


def expected_flows(scenarios: Scenarios, flow: Flow) -> tuple[ExpectedFlow, ...]:
    expected, drawn = (
        _line_powers(flow.network, state)
        for state in (flow.state, flow.state + scenarios.supply_errors.whole())
    )
    return tuple(
        ExpectedFlow(
            line=line.name,
            p_kw=p[0],
            p_low_kw=p[1],
            p_high_kw=p[2],
            q_kvar=q[0],
            q_low_kvar=q[1],
            q_high_kvar=q[2],
        )
        for line, p, q in zip(
            flow.network.layout.lines,
            _with_interval(expected.real, drawn.real, decimals=3),
            _with_interval(expected.imag, drawn.imag, decimals=3),
            strict=True,
        )
    )


def expected_loadings(scenarios: Scenarios, flow: Flow) -> tuple[ExpectedLoading, ...]:
    monitored = scenarios.ports.monitored
    states = np.hstack([flow.state, flow.state + scenarios.supply_errors.whole()])
    by_conductor = (
        abs(monitored.to_currents(flow.network) @ states) / monitored.ratings_kva[:, None]
    )
    names, element_of = np.unique(monitored.conductor_names, return_inverse=True)
    fullest = np.zeros((len(names), states.shape[1]))
    np.maximum.at(fullest, element_of.astype(np.intp), by_conductor)
    table = _with_interval(fullest[:, :1], fullest[:, 1:], decimals=4)
    return tuple(
        ExpectedLoading(element=name, loading_pu=value, loading_low_pu=low, loading_high_pu=high)
        for name, (value, low, high) in zip(names.tolist(), table, strict=True)
    )


def _line_powers(network: Network, states: ComplexArray) -> ComplexArray:
    layout = network.layout
    voltages = np.vstack([states, np.zeros_like(states[:1])])  # so that index -1 is ground
    near, far = voltages[layout.from_nodes], voltages[layout.to_nodes]
    currents = network.series @ (near - far) + layout.charging @ near
    return np.asarray((near * currents.conj()).sum(axis=1))


def _with_interval(expected: RealArray, drawn: RealArray, decimals: int) -> list[list[float]]:
    if not len(drawn):
        return []
    table = np.hstack([expected, np.quantile(drawn, QUANTILES, axis=1).T])
    rows: list[list[float]] = table.round(decimals).tolist()
    return rows
