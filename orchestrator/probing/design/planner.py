"""Plans a cycle's probes."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.state import FeederState
from orchestrator.files.problems import some_of
from orchestrator.grid.feeder import ComplexArray
from orchestrator.probing.capability import Capability
from orchestrator.probing.design.about_loads import about_loads
from orchestrator.probing.design.about_network import about_network
from orchestrator.probing.design.bound import Bound
from orchestrator.probing.design.feasible_set import SECONDS_PER_HOUR, FeasibleSet, feasible_set_of
from orchestrator.probing.design.information import Information
from orchestrator.probing.design.optimiser import optimise, usage, within
from orchestrator.probing.design.plan import Plan, Schedule, Setpoint
from orchestrator.probing.design.safety import SafetyScreen
from orchestrator.probing.design.timing import choose_timing
from orchestrator.probing.design.waveform import Waveform
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.situation import Situation

ITERATIONS = {"stated": 100, "learned": 30}  # a learned model makes up in the next cycle
RANDOM_SHARE = 0.05  # an optimum repeats its best slots, and repeated slots add no rank
LARGE = 1e5
"""Nodes times inverters. Beyond it a search must move inverters in groups, and gains nothing."""
ALIKE = 0.8
SHRUNK_SIZES = (0.0, 0.25, 0.5)


def plan_probes(
    campaign: Campaign,
    capabilities: Mapping[str, Capability] | None = None,
    *,
    present: Collection[str] | None = None,
    state: FeederState | None = None,
    calibration: Calibration | None = None,
    seed: int = 0,
) -> Plan:
    """The probes that teach most about what is still unknown, safe whichever agents act.

    `present` holds the ids of the devices that are online; by default, all. An inverter that is
    missing from `capabilities` only measures, and with no `capabilities` at all they are assumed.
    The same inputs give the same plan. Raises `InputError` if the slots outlast the interval.
    """
    planner = Planner(Situation.of(campaign, capabilities, present, state, calibration))
    return planner.plan(planner.design(seed))


def planned_outputs(situation: Situation, plan: Plan) -> ComplexArray:
    """By slot and inverter of the campaign."""
    outputs_kva = np.tile(situation.nominal_kva, (plan.slots, 1))
    column_of = {each.id: column for column, each in enumerate(situation.campaign.inverters)}
    for schedule in plan.schedules:
        outputs_kva[:, column_of[schedule.id]] = [setpoint.kva for setpoint in schedule.setpoints]
    return outputs_kva


def is_alike(plan: Plan, other: Plan) -> bool:
    """The same inverters move in as many slots, and about as far in all."""
    shapes = [(x.slots, x.slot_s, [each.id for each in x.schedules]) for x in (plan, other)]
    least, most = sorted(
        float(np.linalg.norm([schedule.changes_kva for schedule in x.schedules]))
        for x in (plan, other)
    )
    return shapes[0] == shapes[1] and least >= ALIKE * most


@dataclass(frozen=True)
class Design:
    """A probe, and the share of it that is worth carrying out."""

    probe: ComplexArray
    size: float = 1.0
    notes: tuple[str, ...] = ()


class Planner:
    """A probe has a column for every inverter of the campaign, moving or not."""

    def __init__(self, situation: Situation) -> None:
        self.situation = situation
        self.timing = choose_timing(situation)
        self.left_as_meters = self._left_as_meters()
        inverters = situation.campaign.inverters
        feasible = feasible_set_of(
            inverters,
            [situation.capabilities.get(each.id, Capability(kva=0.0)) for each in inverters],
            self.timing.slots * self.timing.slot_s,
        )
        reach = np.array([0.0 if x.id in self.left_as_meters else 2 * x.kva for x in inverters])
        self.feasible = feasible.narrowed(reach, reach)
        opposite = not situation.campaign.uncertainty.stated
        self.waveform = Waveform(inverters, self.timing, opposite=opposite)
        slow = (k for k, each in enumerate(inverters) if each.id in self.timing.slow_inverters)
        self.safety = SafetyScreen(situation, tuple(slow))

    def next_plan(self, seed: int, last: Plan | None = None) -> Plan:
        """The `last` plan's steps, screened anew, if they still fit and would teach as much.

        That is so for a stated model, whose loads are new in each cycle. A learned one probes the
        network, of which the last steps have shown what they could.
        """
        campaign = self.situation.campaign
        repeatable = campaign.uncertainty.stated and not campaign.limits.min_gain
        if repeatable and last and last.schedules and last.slots == self.timing.slots:
            then = self.situation.at_nominal({x.id: x.nominal.kva for x in last.schedules})
            again = self.plan(self._fit(planned_outputs(then, last) - then.nominal_kva))
            if is_alike(again, last) and again.left_as_meters == last.left_as_meters:
                return again
        return self.plan(self.design(seed))

    def design(self, seed: int) -> Design:
        random, slots = np.random.default_rng(seed), self.timing.slots
        campaign = self.situation.campaign
        if (
            len(campaign.grid.nodes) * len(campaign.inverters) > LARGE
            and not campaign.limits.min_gain
        ):
            return Design(self._independent_steps(random))
        fair = self._fair_shares(self.safety.limits.bounds, random)
        sizes = fair.span / 2
        start = fair.fit(self.waveform.fit(fair.sample(slots, random)))
        information = self._information(sizes, random) if sizes.any() else None
        if information is None:
            return Design(within(self.safety.limits.bounds, start))
        bounds = [bound.critical(start) for bound in self.safety.limits.bounds]
        first = self._fit(information.along_patterns(start))
        iterations = ITERATIONS[self.situation.campaign.uncertainty.load_model]
        best = optimise(first, sizes, information, self._fit, bounds, iterations)
        probe = self._fit((1 - RANDOM_SHARE) * best + RANDOM_SHARE * within(bounds, start))
        return _thrifty(probe, information, self.situation.campaign.limits.min_gain)

    def plan(self, design: Design | ComplexArray) -> Plan:
        """Makes any probe safe, whoever designed it."""
        design = design if isinstance(design, Design) else Design(design)
        screened = self.safety.screen(design.size * design.probe, self.feasible)
        schedules, reasons = [], {}
        for column, inverter in enumerate(self.situation.campaign.inverters):
            if screened.probe[:, column].any():
                schedules.append(self._schedule(column, screened.probe[:, column]))
            elif inverter.id not in self.situation.absent:
                reasons[inverter.id] = self._why_still(column, design)
        return Plan(
            slots=self.timing.slots,
            slot_s=self.timing.slot_s,
            schedules=tuple(schedules),
            left_as_meters=reasons,
            curtailed_kwh=sum(schedule.curtailed_kwh for schedule in schedules),
            cycled_kwh=sum(schedule.cycled_kwh for schedule in schedules),
            largest_step_pu=screened.largest_step_pu,
            margin_used_pu=screened.margin_used_pu,
            voltages=screened.voltages,
            limited_by=screened.limited_by,
            one_sided_since=screened.one_sided_since if schedules else None,
            notes=(*self._timing_notes(), *design.notes, *screened.notes),
        )

    def _fit(self, probe: ComplexArray) -> ComplexArray:
        return self.feasible.fit(self.waveform.fit(probe))

    def _independent_steps(self, random: np.random.Generator) -> ComplexArray:
        """Each inverter's whole share of the limits in every slot, in directions of its own."""
        bounds = [bound.critical() for bound in self.safety.limits.bounds]
        fair = self._fair_shares(bounds, random)
        signs = np.sign(self.waveform.fit(fair.sample(self.timing.slots, random)).view(np.float64))
        probe = (signs * fair.span.view(np.float64) / 2).view(np.complex128)
        return self._fit(probe / min(usage(bounds, probe) or 1.0, 1.0))

    def _information(self, sizes: ComplexArray, random: np.random.Generator) -> Information | None:
        situation, slots = self.situation, self.timing.slots
        if not situation.campaign.uncertainty.stated:
            return about_network(situation, slots, sizes, random)
        return (
            about_loads(situation, slots, sizes, random)
            if situation.placement.unmetered_ports
            else None
        )

    def _why_still(self, column: int, design: Design) -> str:
        if reason := self.left_as_meters.get(self.situation.campaign.inverters[column].id):
            return reason
        if not self.feasible.span[column]:
            return "it has no power to spare"
        if not design.size:
            return "a probe would teach next to nothing"
        return "the feeder's limits leave it no room"

    def _left_as_meters(self) -> dict[str, str]:
        situation, timing = self.situation, self.timing
        reasons = {}
        for inverter in situation.campaign.inverters:
            if inverter.id not in situation.capabilities:
                reasons[inverter.id] = "it reported no capability"
            elif inverter.bus in situation.campaign.grid.source_buses:
                reasons[inverter.id] = "it sits at the source, where a probe reaches no line"
            elif timing.slots == 1:
                reasons[inverter.id] = "a single slot has no other to be compared with"
        return reasons

    def _fair_shares(self, bounds: list[Bound], random: np.random.Generator) -> FeasibleSet:
        """The inverters' room, cut to equal shares of the limits so that a random probe fits."""
        share = 1.0
        p_kw, q_kvar = (
            np.min([bound.reach_alone(sign * unit) for bound in bounds for sign in (1, -1)], axis=0)
            for unit in (1, 1j)
        )
        for _ in range(3):
            feasible = self.feasible.narrowed(share * p_kw, share * q_kvar)
            share /= max(usage(bounds, feasible.sample(self.timing.slots, random)), 1.0)
        return self.feasible.narrowed(share * p_kw, share * q_kvar)

    def _schedule(self, column: int, changes: ComplexArray) -> Schedule:
        inverter, nominal = self.situation.campaign.inverters[column], self.feasible.nominal[column]
        held_back_kwh = np.maximum(-changes.real, 0).sum() * self.timing.slot_s / SECONDS_PER_HOUR
        return Schedule(
            id=inverter.id,
            bus=inverter.bus,
            nominal=Setpoint(p_kw=nominal.real, q_kvar=nominal.imag),
            setpoints=tuple(Setpoint(p_kw=x.real, q_kvar=x.imag) for x in nominal + changes),
            curtailed_kwh=held_back_kwh if inverter.kind == "pv" else 0.0,
            cycled_kwh=held_back_kwh if inverter.kind == "battery" else 0.0,
        )

    def _timing_notes(self) -> list[str]:
        timing, notes = self.timing, []
        if timing.slot_s > (asked_s := self.situation.campaign.slot_s):
            notes.append(f"Slots last {timing.slot_s:g} s, not {asked_s:g} s, for slow devices.")
        if timing.slow_inverters:
            notes.append(
                f"Slow inverters step at their own pace: {some_of(list(timing.slow_inverters))}. "
                "They are read in every slot; if their readings lag as well, raise slot_s."
            )
        if timing.lagging_meters:
            notes.append(
                f"Readings from {some_of(list(timing.lagging_meters))} lag the slots, and will be "
                "dropped. Use fewer slots, raise limits.interval_s, or give them scada: true."
            )
        return notes


def _thrifty(probe: ComplexArray, information: Information, min_gain: float) -> Design:
    """The smallest of a few sizes that forgoes less than `min_gain`."""
    gain = information.gain(probe)
    for size in SHRUNK_SIZES if min_gain else ():
        if gain - information.gain(size * probe) < min_gain:
            outcome = f"it is cut to {size:.0%} of its size" if size else "this cycle only measures"
            note = (
                f"A full probe would take {gain:.1%} off the expected error. "
                f"With limits.min_gain at {min_gain:g}, {outcome}."
            )
            return Design(probe, size, (note,))
    return Design(probe)
