"""Which of an outstation's points mean what, as a data file."""

from collections.abc import Iterator
from enum import IntEnum
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, Field, PositiveInt, model_validator

from orchestrator.agent.drivers.der.controls import Control, PercentOf
from orchestrator.agent.drivers.der.metering import Layout
from orchestrator.agent.drivers.der.ratings import Rating
from orchestrator.agent.drivers.plugin import Settings
from orchestrator.agent.drivers.provable import Axis
from orchestrator.files.yaml_file import read_yaml

DER_PROFILE = Path(__file__).with_name("der_profile.yaml")

Index = Annotated[int, Field(ge=0, le=65535)]


class Group(IntEnum):
    """The static objects that are read."""

    BINARY_INPUT = 1
    BINARY_OUTPUT = 10
    ANALOG_INPUT = 30
    ANALOG_OUTPUT = 40


class Point(Settings):
    """An input, an output, or an output with the input that reads it back."""

    ai: Index | None = None
    bi: Index | None = None
    ao: Index | None = None
    bo: Index | None = None
    scale: float = 1.0
    """What one count is worth, in W, var, V, seconds or percent."""
    floating: bool = False
    """It is sent as a floating-point number, and not as an integer."""

    @model_validator(mode="after")
    def _is_one_point(self) -> Self:
        is_analog, is_binary = (
            (self.ai, self.ao) != (None, None),
            (self.bi, self.bo) != (None, None),
        )
        if is_analog == is_binary:
            raise ValueError("give `ai`, `ao` or both; or else `bi`, `bo` or both")
        if self.scale == 0:
            raise ValueError("`scale` cannot be zero")
        return self

    @property
    def name(self) -> str:
        indexes = {"AO": self.ao, "BO": self.bo, "AI": self.ai, "BI": self.bi}
        return next(f"{kind}{index}" for kind, index in indexes.items() if index is not None)

    @property
    def source(self) -> tuple[Group, int]:
        """Where it is read. An output with no input has its own status."""
        indexes = {
            Group.ANALOG_INPUT: self.ai,
            Group.BINARY_INPUT: self.bi,
            Group.ANALOG_OUTPUT: self.ao,
            Group.BINARY_OUTPUT: self.bo,
        }
        return next((group, index) for group, index in indexes.items() if index is not None)


class Output(Point):
    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if self.ao is None and self.bo is None:
            raise ValueError("this point is written, so it needs `ao` or `bo`")
        return self


class Mode(Output):
    value: float


class Condition(Point):
    reads: tuple[float, ...]


ByTerminal = Annotated[tuple[Point, ...], Field(max_length=3)]


class Measurements(Settings):
    w: Point | None = None
    var: Point | None = None
    w_by_phase: ByTerminal = ()
    var_by_phase: ByTerminal = ()
    volts_by_phase: ByTerminal = ()
    """To neutral."""
    volts_between_phases: ByTerminal = ()
    """L1 to L2, L2 to L3 and L3 to L1."""
    mean_volts: Point | None = None
    mean_volts_between_phases: Point | None = None

    def layout(self, title: str) -> Layout:
        return Layout(
            title,
            p=_name(self.w),
            q=_name(self.var),
            p_phases=_names(self.w_by_phase),
            q_phases=_names(self.var_by_phase),
            voltages=_names(self.volts_by_phase),
            line_voltages=_names(self.volts_between_phases),
            mean_voltage=_name(self.mean_volts),
            mean_line_voltage=_name(self.mean_volts_between_phases),
        )

    def shifted(self, by: int) -> Self:
        def moved(point: Point) -> Point:
            return point if point.ai is None else point.model_copy(update={"ai": point.ai + by})

        return self.model_copy(
            update={
                key: tuple(map(moved, value)) if isinstance(value, tuple) else moved(value)
                for key, value in self
                if value
            }
        )


class ControlPoints(Settings):
    axis: Axis
    setpoint: Output
    """Generation is positive; a negative `scale` turns that round."""
    percent_of: PercentOf | None = None
    enable: Output | None = None
    timer: Output | None = None
    """The revert timer, in seconds."""
    delays: tuple[Output, ...] = ()
    modes: tuple[Mode, ...] = ()
    only_if: tuple[Condition, ...] = ()

    @model_validator(mode="after")
    def _limit_is_positive(self) -> Self:
        if self.axis == "limit" and self.setpoint.scale < 0:
            raise ValueError("a limit's `scale` must be positive")
        return self

    def control(self) -> Control:
        return Control(
            self.axis,
            self.setpoint.name,
            _name(self.enable),
            _name(self.timer),
            self.percent_of,
            modes={mode.name: mode.value for mode in self.modes},
            only_if={condition.name: condition.reads for condition in self.only_if},
            delays=_names(self.delays),
        )


class PointMap(Settings):
    """The content of a map file."""

    measurements: Measurements
    """An inverter's own output, or what a meter or a recloser reads."""
    meters: tuple[Measurements, ...] = ()
    """Others that the same outstation serves."""
    meter_stride: PositiveInt | None = None
    """The last of `meters` may repeat, this many inputs apart."""
    ratings: dict[Rating, tuple[Point, ...]] = Field(default_factory=dict)
    controls: tuple[ControlPoints, ...] = ()
    """In order of preference."""
    reactive_modes: tuple[Output, ...] = ()
    lockouts: tuple[Point, ...] = ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not any(points_in(self.measurements)):
            raise ValueError("`measurements` has no point")
        meanings: dict[str, object] = {}
        for point in points_in(self):
            meaning = point.source, point.scale, point.floating
            if meanings.setdefault(point.name, meaning) != meaning:
                raise ValueError(f"{point.name} is given twice, with another scale or input")
        return self


def read_point_map(path: Path | None) -> PointMap:
    return read_yaml(path or DER_PROFILE, PointMap)


def points_in(part: object) -> Iterator[Point]:
    if isinstance(part, Point):
        yield part
    elif isinstance(part, BaseModel | dict):
        yield from points_in(tuple(dict(part).values()))
    elif isinstance(part, tuple):
        for item in part:
            yield from points_in(item)


def _name(point: Point | None) -> str | None:
    return point.name if point else None


def _names(points: tuple[Point, ...]) -> tuple[str, ...]:
    return tuple(point.name for point in points)
