"""The `device` section for the SunSpec driver."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from orchestrator.agent.drivers.plugin import Settings
from orchestrator.agent.drivers.sunspec.quirks import Quirks

Phase = Literal["a", "b", "c"]
Flow = Literal["import", "export"]


class Address(Settings):
    host: str | None = None
    """For Modbus TCP."""
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    serial_port: str | None = None
    """For Modbus RTU, such as /dev/ttyUSB0."""
    baud: PositiveInt = 9600
    parity: Literal["N", "E", "O"] = "N"
    stop_bits: Annotated[int, Field(ge=1, le=2)] = 1
    unit: Annotated[int, Field(ge=0, le=255)] | None = None

    @model_validator(mode="after")
    def _has_one_transport(self) -> Self:
        if self.host and self.serial_port:
            raise ValueError("give `host` or `serial_port`, not both")
        return self


class MeterSettings(Address):
    """The meter at the point of coupling. Its address defaults to the device's."""

    positive: Flow
    """The direction of active power that it reports as positive. Makes differ."""
    reactive_positive: Flow | None = None
    """Likewise for reactive power; by default, the same."""


class SunSpecSettings(Address):
    kind: Literal["battery", "pv", "meter"]
    phases: Literal["balanced"] | Annotated[tuple[Phase, ...], Field(min_length=1, max_length=3)]
    """The feeder's phase at each of the terminals L1, L2 and L3."""
    nominal_v: PositiveFloat
    """The voltage from phase to neutral that the device reads when its bus is at 1 pu."""
    meter: MeterSettings | None = None
    no_local_load: bool = False
    """Nothing else is on the bus, so that the inverter's own output is the net injection."""
    make: Literal["fronius", "kostal", "sma", "solaredge"] | None = None
    """By default, as the device names itself. Give it to get the make's port and unit."""
    quirks: Quirks = Quirks()
    allow_no_revert_timer: bool = False
    """Use controls that the device would not undo by itself if the agent died."""
    rated_kw: PositiveFloat | None = None
    """In place of the device's own figure; likewise the next two."""
    rated_kva: PositiveFloat | None = None
    rated_kvar: NonNegativeFloat | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        problems = []
        if not (self.host or self.serial_port):
            problems.append("give `host` for Modbus TCP, or `serial_port` for RTU")
        if self.phases != "balanced" and len(set(self.phases)) < len(self.phases):
            problems.append("`phases` names a phase twice")
        if self.meter is None and (self.kind == "meter" or not self.no_local_load):
            problems.append(
                "the net injection needs a meter: add `meter: {positive: import}` or `export`, "
                "or `no_local_load: true` for an inverter that is alone on its bus"
            )
        if problems:
            raise ValueError("; ".join(problems))
        return self
