"""The coming dispatch period, and every question that a dispatcher may ask of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.state import FeederState, Forecast
from orchestrator.errors import GridprobeError, InputError, PowerFlowError
from orchestrator.grid.feeder import ComplexArray, Feeder
from orchestrator.grid.sensitivity import Sensitivity
from orchestrator.probing.capability import assumed_capability
from orchestrator.probing.design.anticipation import Anticipation
from orchestrator.probing.dispatch import what_if
from orchestrator.probing.dispatch.constraints import Constraints
from orchestrator.probing.dispatch.controls import LastKnown
from orchestrator.probing.dispatch.envelopes import Envelopes
from orchestrator.probing.dispatch.loads import loads_ahead
from orchestrator.probing.dispatch.outlook import mean_loads
from orchestrator.probing.dispatch.response_matrix import ResponseMatrix, response_matrix
from orchestrator.probing.dispatch.results import Guidance, InverterOutput, Outlook, WhatIf
from orchestrator.probing.dispatch.scenarios import Scenarios
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.estimation.estimator import estimate_and_learn
from orchestrator.probing.estimation.results import Estimate
from orchestrator.probing.present import resolved
from orchestrator.probing.situation import Situation


@dataclass(frozen=True)
class Measurement:
    """A good estimate, and the time of its readings."""

    estimate: Estimate
    at: datetime


@dataclass(frozen=True, kw_only=True)
class Period:
    """One dispatch period, as it is expected from all that is known at its start."""

    campaign: Campaign
    start: datetime
    end: datetime
    calibration: Calibration | None = None
    last: Measurement | None = None
    probed: bool = False
    """Whether `last` is from this period's own cycle."""
    state: FeederState | None = None
    nominal_kva: Mapping[str, complex] = field(default_factory=dict)
    """The inverters' outputs when left alone, by id, where they have been reported."""

    def outlook(self) -> Outlook:
        """Each load's mean over the period, and the feeder's."""
        period_s = (self.end - self.start).total_seconds()
        loads, total = mean_loads(self._situation.campaign.grid, self._anticipation, period_s)
        return Outlook(
            valid_from=self.start,
            valid_until=self.end,
            probed=self.probed,
            measured_at=self.last.at if self.last else None,
            loads=loads,
            total=total,
        )

    def guidance(self) -> Guidance:
        """The outlook and the envelopes. It never raises: `guidance_problem` tells of a failure."""
        outlook = None
        try:
            outlook = self.outlook()
            envelopes = Envelopes(self._scenarios)
            return Guidance(
                outlook=outlook,
                envelopes=envelopes.by_inverter(),
                assurance=envelopes.assurance(self.start, self.end),
                headroom=envelopes.headroom(),
            )
        except Exception as error:  # whatever it is, it must not cost a cycle its estimate
            cause = str(error) if isinstance(error, GridprobeError) else repr(error)
            return Guidance(outlook=outlook, guidance_problem=f"There are no envelopes. {cause}")

    def what_if(self, setpoints: Mapping[str, Any]) -> WhatIf:
        """The voltages and flows with these inverters at these outputs, and the rest at nominal.

        Args:
            setpoints: By inverter id: a number of kW, or `{"p_kw": ..., "q_kvar": ...}`.

        Raises:
            InputError: A setpoint is not one that its inverter could hold.
            PowerFlowError: The feeder cannot carry them.
        """
        given = what_if.checked_setpoints(self.campaign, setpoints)
        held = {
            inverter.id: given.get(inverter.id, InverterOutput(p_kw=kva.real, q_kvar=kva.imag))
            for inverter, kva in zip(self.campaign.inverters, self._nominal.tolist(), strict=True)
        }
        outputs = np.array([complex(x.p_kw, x.q_kvar) for x in held.values()], dtype=complex)
        scenarios, constraints = self._scenarios, Constraints(self._scenarios)
        try:
            flow = scenarios.flow(outputs[:, None])
        except PowerFlowError:
            raise PowerFlowError(
                "The feeder cannot carry these setpoints: its voltage would collapse."
            ) from None
        impedance_errors = scenarios.impedance_errors(Sensitivity(scenarios.ports.parameters, flow))
        draws = constraints.drawn_at(flow.state, impedance_errors)
        risk = draws.risk()
        return WhatIf(
            valid_from=self.start,
            valid_until=self.end,
            setpoints=held,
            within_limits=risk <= 1 - self.campaign.envelopes.confidence,
            risk=risk,
            breaches=constraints.breaches(flow.state, draws, np.flatnonzero(draws.peak > 0)),
            voltages=what_if.expected_voltages(scenarios, flow, impedance_errors),
            flows=what_if.expected_flows(scenarios, flow),
            loadings=what_if.expected_loadings(scenarios, flow),
        )

    def response_matrix(self) -> ResponseMatrix:
        """The rise of every voltage for one more kW, and one more kvar, from each inverter."""
        return response_matrix(self._scenarios)

    @cached_property
    def _state(self) -> FeederState:
        return resolved(self.state, self.campaign.grid) if self.state else FeederState()

    @cached_property
    def _situation(self) -> Situation:
        campaign, state = self.campaign, _without_automatic(self._state, self.campaign.grid)
        estimate = self.last.estimate if self.last else None
        if estimate:
            found = {x.name: bool(x.value) for x in estimate.controls if x.kind == "switch"}
            state = state.model_copy(update={"switches": state.switches | found})
        if campaign.uncertainty.load_prior is None:
            # With no prior, the last estimate stands, within the range that probes allow for.
            spread = {"load_prior": campaign.limits.load_range / 2}
            uncertainty = campaign.uncertainty.model_copy(update=spread)
            campaign = campaign.model_copy(update={"uncertainty": uncertainty})
            loads = estimate.loads if estimate else ()
            held = {x.bus: Forecast(p_kw=x.p_kw, q_kvar=x.q_kvar) for x in loads}
            state = state.model_copy(update={"forecast": held | state.forecast})
        middle = self.start + (self.end - self.start) / 2
        return Situation.of(campaign, state=state, calibration=self.calibration, at=middle)

    @cached_property
    def _anticipation(self) -> Anticipation:
        return loads_ahead(self._situation)

    @cached_property
    def _nominal(self) -> ComplexArray:
        outputs = [
            self.nominal_kva.get(inverter.id, assumed_capability(inverter).p_kw)
            for inverter in self.campaign.inverters
        ]
        return np.array(outputs, dtype=complex)

    @cached_property
    def _scenarios(self) -> Scenarios:
        last = self.last
        known = LastKnown(
            estimate=last.estimate if last else None,
            state=self._state,
            log=self.calibration.supply if self.calibration else {},
            age_h=max((self.end - (last.at if last else self.start)) / timedelta(hours=1), 0.0),
        )
        idle_kva = self._nominal - self._nominal.real
        return Scenarios(self._situation.campaign, self._anticipation, known, idle_kva)


def _without_automatic(state: FeederState, feeder: Feeder) -> FeederState:
    """A tap or capacitor under automatic control may move on from where the utility last saw it."""
    regulators = {unit.name for unit in feeder.transformers if unit.tap and unit.tap.automatic}
    switched = {shunt.name for shunt in feeder.shunts if shunt.automatic}
    taps = {name: ratio for name, ratio in state.taps.items() if name not in regulators}
    capacitors = {name: on for name, on in state.capacitors.items() if name not in switched}
    return state.model_copy(update={"taps": taps, "capacitors": capacitors})


def look_ahead(
    campaign: Campaign,
    readings: Sequence[Reading] | None = None,
    *,
    state: FeederState | None = None,
    calibration: Calibration | None = None,
    at: datetime | None = None,
) -> Period:
    """The dispatch period that begins at `at`, for its outlook, envelopes and what-if studies.

    Args:
        campaign: The feeder and its devices, from `load_campaign`.
        readings: A cycle that has just been probed. Without it, all rests on earlier knowledge.
        state: Taps, capacitors, switches and forecasts that the utility knows.
        calibration: What earlier cycles and the meter history have taught.
        at: The time of the readings, and the period's start; by default, now.

    Raises:
        InputError: The readings or the state do not belong to the campaign.
        GridprobeError: The readings give no estimate that can be trusted.
    """
    at = at or datetime.now(UTC)
    if at.tzinfo is None:
        raise InputError("The time of a dispatch period needs a time zone.")
    end = at + timedelta(seconds=campaign.period_s)
    period = Period(campaign=campaign, start=at, end=end, calibration=calibration, state=state)
    if readings is None:
        return period
    estimate, learned = estimate_and_learn(
        campaign, readings, at=at, state=state, calibration=calibration
    )
    if not estimate.good:
        raise GridprobeError(estimate.reason)
    last = Measurement(estimate, at)
    return replace(period, calibration=learned or calibration, last=last, probed=True)
