"""A driver's readings with the angle, and perhaps the magnitude, taken from a PMU."""

import asyncio
import cmath
import math
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Annotated, Literal

from pydantic import Field, PositiveFloat

from orchestrator.agent.driver import DeviceError, InverterDriver, MeterDriver, VerifyingDriver
from orchestrator.agent.drivers.plugin import Settings
from orchestrator.agent.drivers.pmu.frames import Phasors
from orchestrator.agent.drivers.pmu.stream import Stream
from orchestrator.logs import get_logger
from orchestrator.protocol.messages import Capability, PhaseValues, Setpoint

FIRST_FRAME_S = 2.0

Port = Annotated[int, Field(ge=1, le=65535)]
IdCode = Annotated[int, Field(ge=1, le=65534)]


class Reference(Settings):
    """A phasor at the feeder's source. Its stream is the device's own unless said otherwise."""

    host: str | None = None
    port: Port | None = None
    idcode: IdCode | None = None
    station: str | None = None
    channel: str
    angle_deg: float = 0.0
    """The angle that the feeder file gives this phasor."""


class PmuSettings(Settings):
    host: str
    port: Port = 4712
    idcode: IdCode
    station: str | None = None
    """By default, the first in the stream with the channel."""
    channels: Annotated[dict[Literal["a", "b", "c", "balanced"], str], Field(min_length=1)]
    """The name of the voltage phasor for each of the feeder's phases."""
    reference: Reference | None
    """Off 50 or 60 Hz every angle turns, so one is subtracted. Null if that was done already."""
    nominal_v: PositiveFloat | None = None
    """What the phasors read at 1 pu. With it, the magnitude comes from the PMU too."""
    max_age_s: PositiveFloat = 0.25
    """By the frame's own time stamp, against this gateway's clock."""
    max_time_error_s: PositiveFloat = 1e-5
    """The most that a frame's time-quality flags may admit to. 10 µs is 0.2° at 60 Hz."""


class Pmu:
    """A device's voltage phasors, against the reference at the feeder's source."""

    def __init__(self, settings: PmuSettings) -> None:
        self.settings = settings
        own = settings.host, settings.port, settings.idcode
        self.local = self.remote = Stream(*own)
        if ref := settings.reference:
            other = ref.host or own[0], ref.port or own[1], ref.idcode or own[2]
            self.remote = self.local if other == own else Stream(*other)

    def voltages(self) -> dict[str, complex]:
        """By phase, in volts, turned to the feeder file's angles."""
        settings = self.settings
        local, remote = (x.recent(settings.max_age_s) for x in (self.local, self.remote))
        time_ms = max(local.keys() & remote.keys(), default=None)
        if time_ms is None:
            raise DeviceError(f"{self.local.name} and its reference share no recent time stamp")
        turn: complex = 1
        if reference := settings.reference:
            volts = self._pick(self.remote, remote[time_ms], reference.station, reference.channel)
            turn = cmath.rect(1, math.radians(reference.angle_deg) - cmath.phase(volts))
        return {
            phase.removeprefix("balanced"): turn
            * self._pick(self.local, local[time_ms], settings.station, channel)
            for phase, channel in settings.channels.items()
        }

    def _pick(self, stream: Stream, frame: Phasors, station: str | None, channel: str) -> complex:
        for (its_station, its_channel), volts in frame.volts.items():
            if its_channel != channel or station not in (None, its_station):
                continue
            if volts is None:
                raise DeviceError(f"{stream.name} marks {channel} as invalid or unsynchronised")
            if frame.time_errors_s[its_station] > self.settings.max_time_error_s:
                raise DeviceError(
                    f"{stream.name} says that the time of {its_station} may be out by more than "
                    "`max_time_error_s`. Check its satellite clock"
                )
            return volts
        known = ", ".join("/".join(place) for place in frame.volts)
        raise DeviceError(f"{stream.name} has no voltage {channel!r}, only {known}")


class _MeterWithPmu:
    def __init__(self, driver: MeterDriver, pmu: Pmu) -> None:
        self._driver = driver
        self._pmu = pmu
        self._problem: str | None = None

    async def measure(self) -> list[PhaseValues]:
        phases = await self._driver.measure()
        voltages = self._voltages()
        nominal_v = self._pmu.settings.nominal_v
        merged = []
        for values in phases:
            volts = voltages.get(values.phase)
            update = {"theta_deg": math.degrees(cmath.phase(volts)) if volts else None}
            if nominal_v:  # the device's own voltage is no stand-in: it has another accuracy
                update["u_pu"] = None if volts is None else abs(volts) / nominal_v
            merged.append(PhaseValues.model_validate(values.model_dump() | update))
        return merged

    def _voltages(self) -> Mapping[str, complex]:
        try:
            voltages, problem = self._pmu.voltages(), None
        except DeviceError as error:
            voltages, problem = {}, str(error)
        if problem and problem != self._problem:
            get_logger().warning("pmu_unusable", cause=problem)
        self._problem = problem
        return voltages


class _InverterWithPmu(_MeterWithPmu):
    _driver: InverterDriver

    async def capability(self) -> Capability:
        return await self._driver.capability()

    async def apply(self, setpoint: Setpoint, *, slot: int, revert_after_s: float) -> None:
        await self._driver.apply(setpoint, slot=slot, revert_after_s=revert_after_s)

    async def restore(self) -> None:
        await self._driver.restore()


class _VerifyingInverterWithPmu(_InverterWithPmu):
    _driver: VerifyingDriver

    async def check_following(self, *, settled: bool) -> str | None:
        return await self._driver.check_following(settled=settled)

    async def check_nominal(self, *, settled: bool) -> str | None:
        return await self._driver.check_nominal(settled=settled)


@asynccontextmanager
async def with_pmu(driver: MeterDriver, settings: PmuSettings | None) -> AsyncIterator[MeterDriver]:
    if settings is None:
        yield driver
        return
    pmu = Pmu(settings)
    tasks = [asyncio.create_task(stream.run()) for stream in {pmu.local, pmu.remote}]
    try:
        await _first_frames(pmu)
        kind = _InverterWithPmu if isinstance(driver, InverterDriver) else _MeterWithPmu
        kind = _VerifyingInverterWithPmu if isinstance(driver, VerifyingDriver) else kind
        yield kind(driver, pmu)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def _first_frames(pmu: Pmu) -> None:
    """Wait a little, so that a healthy PMU is not reported as missing at the start."""
    for _ in range(20):
        with suppress(DeviceError):
            pmu.voltages()
            return
        await asyncio.sleep(FIRST_FRAME_S / 20)
