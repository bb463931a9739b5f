"""A cycle's setpoints, and what they can do to the feeder."""

from collections.abc import Collection

from orchestrator.probing.estimation.results import Result


class Setpoint(Result):
    """An inverter's own output: absolute, generation positive, in total over its phases."""

    p_kw: float
    q_kvar: float

    @property
    def kva(self) -> complex:
        return complex(self.p_kw, self.q_kvar)


class Schedule(Result):
    """What one inverter does: a setpoint for each slot, then back to nominal."""

    id: str
    bus: str
    nominal: Setpoint
    setpoints: tuple[Setpoint, ...]
    curtailed_kwh: float
    cycled_kwh: float = 0.0
    """The energy that a battery gives out beyond its nominal output, and takes back."""

    @property
    def changes_kva(self) -> list[complex]:
        return [setpoint.kva - self.nominal.kva for setpoint in self.setpoints]


class SlotVoltages(Result):
    """The feeder's extreme voltages in one slot, where slot 0 is the feeder with no probe."""

    slot: int
    u_min_pu: float
    """At the expected loads with every agent acting; likewise `u_max_pu`."""
    u_max_pu: float
    drop_pu: float
    """The most that the probe can move any bus, over the anticipated range and every subset of
    agents; likewise `rise_pu`."""
    rise_pu: float
    step_pu: float
    """The largest jump, likewise, as the slot begins or ends."""


class Plan(Result):
    slots: int
    slot_s: float
    """The campaign's, or longer where a device needs it."""
    schedules: tuple[Schedule, ...]
    """One for each inverter that moves. Every other device present only measures."""
    left_as_meters: dict[str, str]
    """Why an inverter that is present has no schedule, by id."""
    curtailed_kwh: float = 0.0
    """The probe's cost, with the next two."""
    cycled_kwh: float = 0.0
    largest_step_pu: float | None = None
    """Of any voltage, at the expected loads with every agent acting. None in older records."""
    margin_used_pu: float | None = None
    """The most that the probe may take a voltage past its limit, or further out, whichever
    agents act. It is within `limits.u_margin_pu`. None in older records."""
    voltages: tuple[SlotVoltages, ...] = ()
    limited_by: str | None = None
    """The feeder's limit that holds the probes back; None if only the inverters do."""
    one_sided_since: str | None = None
    """Why the probe keeps to one side of nominal, if it does: which voltage is near its limit."""
    notes: tuple[str, ...] = ()
    """What the operator should know about this plan."""

    def without(self, ids: Collection[str]) -> "Plan":
        """As the other inverters carry it out. The bounds in `voltages` still hold."""
        kept = tuple(schedule for schedule in self.schedules if schedule.id not in ids)
        energies = {
            "curtailed_kwh": float(sum(schedule.curtailed_kwh for schedule in kept)),
            "cycled_kwh": float(sum(schedule.cycled_kwh for schedule in kept)),
        }
        return self.model_copy(update={"schedules": kept, **energies})
