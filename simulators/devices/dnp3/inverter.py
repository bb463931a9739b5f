"""A simulated inverter as an outstation, with three of IEEE 1815.2's functions."""

import asyncio
from dataclasses import dataclass

from dnp3.core.enums import ControlCode
from dnp3.outstation import CommandResult

from orchestrator.campaign.sections.devices import Inverter
from simulators.devices.bench import LEAST_RESPONSE_S, has_site_meter, own_readings
from simulators.devices.dnp3.meter import SYSTEM_METER, MeterStation
from simulators.devices.inverter import Command
from simulators.live import LivePlant

SITE_METER = 5005
STATE_OF_CHARGE = 48
REACTIVE_REFERENCE, PERCENT_OF_RATED_VARS = 42, 2
GENERATION_RATINGS = (4, 12, 14)
"""Active, reactive and apparent power."""
ABSORPTION_RATING, CHARGING_RATING = 13, 5
FULL_SCALE = 1000
"""Setpoints count tenths of a percent."""


@dataclass
class Function:
    """A control's points, each output with the input that reads it back, and their values."""

    enable: tuple[int, int]
    timer: tuple[int, int]
    setpoint: tuple[int, int]
    counts: int = 0
    least: int = -FULL_SCALE
    is_enabled: bool = False
    timer_s: int = 0
    countdown: asyncio.TimerHandle | None = None


class InverterStation(MeterStation):
    def __init__(self, live: LivePlant, device: Inverter) -> None:
        super().__init__(live, device)
        self._inverter = live.inverters[device.id]
        self._inverter.responses_s.append(LEAST_RESPONSE_S)
        self._limit = Function((17, 69), (85, 145), (87, 148), counts=FULL_SCALE, least=0)
        self._charge = Function((18, 70), (92, 153), (93, 154))
        self._vars = Function((27, 79), (202, 280), (203, 281))
        self._functions = [self._limit, self._vars]
        watts = 1000 * device.kva
        self.put_analogs(dict.fromkeys(GENERATION_RATINGS, watts) | {ABSORPTION_RATING: -watts})
        self.put_analogs({REACTIVE_REFERENCE: PERCENT_OF_RATED_VARS})
        if device.kind == "battery":
            self._functions.append(self._charge)
            self.put_analogs({CHARGING_RATING: -watts})

    def refresh(self) -> None:
        measured = self.live.measure(self.device.id)
        self.put_meter(SYSTEM_METER, own_readings(self.live, self.device, measured))
        if has_site_meter(self.device):
            self.put_meter(SITE_METER, measured)
        if self._inverter.device.kind == "battery":
            self.put_analogs({STATE_OF_CHARGE: FULL_SCALE * self._inverter.state_of_charge()})
        for function in self._functions:
            self.put_analogs({function.timer[1]: function.timer_s})
            self.put_analogs({function.setpoint[1]: function.counts})
            self.put_binaries({function.enable[1]: function.is_enabled})

    def select_analog_output(self, index: int, value: float) -> CommandResult:
        for function in self._functions:
            if index == function.timer[0]:
                return CommandResult.success() if value >= 0 else CommandResult.out_of_range()
            if index == function.setpoint[0]:
                fits = function.least <= value <= FULL_SCALE
                return CommandResult.success() if fits else CommandResult.out_of_range()
        return CommandResult.not_supported()

    def direct_operate_analog_output(self, index: int, value: float) -> CommandResult:
        result = self.select_analog_output(index, value)
        for function in self._functions if result.is_success else ():
            if index == function.timer[0]:
                function.timer_s = round(value)
                self._carry_out(function)
            elif index == function.setpoint[0]:
                function.counts = round(value)
                self._carry_out(function)
        return result

    def operate_analog_output(
        self, index: int, value: float, select_sequence: int
    ) -> CommandResult:
        return self.direct_operate_analog_output(index, value)

    def select_binary_output(
        self, index: int, code: ControlCode, *_: int, **__: int
    ) -> CommandResult:
        is_latch = code in (ControlCode.LATCH_ON, ControlCode.LATCH_OFF)
        is_known = any(index == function.enable[0] for function in self._functions)
        return CommandResult.success() if is_latch and is_known else CommandResult.not_supported()

    def direct_operate_binary_output(
        self, index: int, code: ControlCode, *_: int, **__: int
    ) -> CommandResult:
        result = self.select_binary_output(index, code)
        for function in self._functions:
            if result.is_success and index == function.enable[0]:
                function.is_enabled = code == ControlCode.LATCH_ON
                self._carry_out(function)
        return result

    def operate_binary_output(
        self, index: int, code: ControlCode, *_: int, **__: int
    ) -> CommandResult:
        return self.direct_operate_binary_output(index, code)

    def _carry_out(self, function: Function) -> None:
        if function.countdown:
            function.countdown.cancel()
        if function.is_enabled and function.timer_s:
            loop = asyncio.get_running_loop()
            function.countdown = loop.call_later(function.timer_s, self._revert, function)
        kilo_per_count = self._inverter.device.kva / FULL_SCALE
        parts = self._charge, self._vars, self._limit
        command = Command(*(x.counts * kilo_per_count if x.is_enabled else None for x in parts))
        if command != self._inverter.command:
            self.live.command(self.device.id, command)

    def _revert(self, function: Function) -> None:
        function.is_enabled = False
        self._carry_out(function)
