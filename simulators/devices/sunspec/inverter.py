"""A simulated inverter with its meter, in the 700 series of models or in the legacy ones."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.messages import PhaseValues
from simulators.devices.bench import LEAST_RESPONSE_S, own_readings, terminal_count
from simulators.devices.inverter import Command
from simulators.devices.sunspec.meter import (
    NOMINAL_V,
    VOLTAGE_EXPONENT,
    MeterMap,
    exponent_for,
)
from simulators.live import LivePlant

PERCENT_EXPONENT = -2


@dataclass(frozen=True)
class Function:
    """A control with a revert timer, which any write to one of its points restarts."""

    model: int
    enable: str
    timer: str
    settings: tuple[str, ...]
    reverts: Mapping[str, str] = field(default_factory=dict)
    """Where each point takes its value from when the timer runs out; else it is just disabled."""

    @property
    def points(self) -> set[str]:
        return {self.enable, self.timer, *self.settings}

    @property
    def setpoints(self) -> list[str]:
        return [name for name in self.settings if not name.endswith("Mod")]


class InverterMap(MeterMap, ABC):
    FUNCTIONS: ClassVar[Sequence[Function]]

    def __init__(self, live: LivePlant, device: Inverter) -> None:
        self.inverter = live.inverters[device.id]
        self.inverter.responses_s.append(LEAST_RESPONSE_S)
        self.is_battery = device.kind == "battery"
        self.exponent = exponent_for(device.kva)
        self.rating = round(1000 * device.kva / 10**self.exponent)
        """In register counts."""
        self._timers: dict[str, asyncio.TimerHandle] = {}
        models = self.own_models(terminal_count(live, device))
        self.own_model: int = models[0]["ID"]
        """The one with its measurements."""
        for model in models:
            for function in self.FUNCTIONS:
                if function.model == model["ID"]:
                    points = [*function.points, *function.reverts.values()]
                    model.update({name: 0 for name in points if name not in model})
        super().__init__(live, device, models)

    @abstractmethod
    def own_models(self, terminals: int) -> list[dict[str, Any]]: ...

    @abstractmethod
    def command(self) -> Command:
        """What the control points ask for now."""

    def accepts(self, point: Any, raw: int) -> bool:
        is_percentage = point.pdef.get("units", "").strip().startswith(("%", "Pct"))
        in_range = not is_percentage or abs(raw) * 10**PERCENT_EXPONENT <= 100
        return in_range and super().accepts(point, raw)

    def after_write(self, model: int, names: set[str]) -> None:
        for function in self.FUNCTIONS:
            if function.model == model and names & function.points:
                self._restart_timer(function)
        self.obey(self.command())

    def own_readings(self) -> tuple[list[PhaseValues], list[complex]]:
        """By phase, and their powers in kVA."""
        phases = own_readings(self.live, self.device, self.live.measure(self.device.id))
        return phases, [complex(x.p_kw or 0, x.q_kvar or 0) for x in phases]

    def percent(self, model: int, name: str, full_scale: float | None = None) -> float:
        """A percentage point in kW or kvar; by default, of the rating."""
        full_scale = self.inverter.device.kva if full_scale is None else full_scale
        return float(self.get(model, name)) / 100 * full_scale

    def available_kvar(self) -> float:
        return math.sqrt(max(self.inverter.device.kva**2 - self.inverter.target_kva().real ** 2, 0))

    def remaining_s(self, function: Function) -> int:
        timer = self._timers.get(function.timer)
        return max(0, math.ceil(timer.when() - monotonic())) if timer else 0

    def _restart_timer(self, function: Function) -> None:
        if timer := self._timers.pop(function.timer, None):
            timer.cancel()
        seconds = self.get(function.model, function.timer)
        if seconds and self.get(function.model, function.enable):
            loop = asyncio.get_running_loop()
            self._timers[function.timer] = loop.call_later(seconds, self.revert, function)

    def revert(self, function: Function) -> None:
        del self._timers[function.timer]
        self.put(function.model, function.enable, 0)
        for name, source in function.reverts.items():
            self.put(function.model, name, self.get(function.model, source))
        self.obey(self.command())

    def obey(self, command: Command) -> None:
        if command.limit_kw is not None and command.limit_kw >= self.inverter.device.kva:
            command = replace(command, limit_kw=None)
        if command != self.inverter.command:
            self.live.command(self.device.id, command)


def _der_function(name: str, values: Sequence[str], modes: Sequence[str] = ()) -> Function:
    reverts = {point: f"{point}Rvrt" for point in (*values, f"{name}Ena")}
    return Function(704, f"{name}Ena", f"{name}RvrtTms", (*values, *modes), reverts)


class Series700Map(InverterMap):
    FUNCTIONS = (
        _der_function("WMaxLimPct", ["WMaxLimPct"]),
        _der_function("WSet", ["WSet", "WSetPct"], ["WSetMod"]),
        _der_function("VarSet", ["VarSet", "VarSetPct"], ["VarSetMod"]),
    )

    def own_models(self, terminals: int) -> list[dict[str, Any]]:
        scales = dict.fromkeys(["W_SF", "VA_SF", "Var_SF"], self.exponent)
        scales["V_SF"] = VOLTAGE_EXPONENT
        rated = ["WMaxRtg", "VAMaxRtg", "VarMaxInjRtg", "VarMaxAbsRtg"]
        rated += ["WChaRteMaxRtg", "WDisChaRteMaxRtg"] if self.is_battery else []
        nominal_v = {"VNomRtg": round(NOMINAL_V / 10**VOLTAGE_EXPONENT)}
        percents = dict.fromkeys(["WMaxLimPct_SF", "WSetPct_SF", "VarSetPct_SF"], PERCENT_EXPONENT)
        unlimited = dict.fromkeys(["WMaxLimPct", "WMaxLimPctRvrt"], 10**-PERCENT_EXPONENT * 100)
        models: list[dict[str, Any]] = [
            {"ID": 701, "ACType": terminals - 1, "St": 1, "InvSt": 3, "ConnSt": 1, **scales},
            {"ID": 702, **dict.fromkeys(rated, self.rating), **nominal_v, **scales},
            {"ID": 704, "WSet_SF": 0, "VarSet_SF": 0, **percents, **unlimited},
        ]
        if self.is_battery:
            exponent = exponent_for(self.inverter.capacity_kwh)
            capacity = round(1000 * self.inverter.capacity_kwh / 10**exponent)
            models.append({"ID": 713, "WHRtg": capacity, "WH_SF": exponent, "Pct_SF": -2, "Sta": 0})
        return models

    def before_read(self, model: int) -> None:
        if model == 701:
            phases, powers_kva = self.own_readings()
            self.put_voltages(701, phases, "LNV", ["VL1", "VL2", "VL3"])
            self.put_powers(701, [x.real for x in powers_kva], "W", ["WL1", "WL2", "WL3"])
            self.put_powers(701, [x.imag for x in powers_kva], "Var", ["VarL1", "VarL2", "VarL3"])
            self.put(701, "VA", 1000 * abs(sum(powers_kva)))
        elif model == 704:
            for function in self.FUNCTIONS:
                self.put(704, function.timer.replace("Tms", "Rem"), self.remaining_s(function))
        elif model == 713:
            charge = self.inverter.state_of_charge()
            self.put(713, "SoC", 100 * charge)
            self.put(713, "WHAvail", 1000 * charge * self.inverter.capacity_kwh)
        super().before_read(model)

    def command(self) -> Command:
        p_kw = q_kvar = limit_kw = None
        if self.get(704, "WSetEna"):
            in_watts = self.get(704, "WSetMod") == 1
            p_kw = self.get(704, "WSet") / 1000 if in_watts else self.percent(704, "WSetPct")
        if self.get(704, "VarSetEna"):
            mode = self.get(704, "VarSetMod")
            share_kvar = self.percent(
                704, "VarSetPct", self.available_kvar() if mode == 2 else None
            )
            q_kvar = self.get(704, "VarSet") / 1000 if mode == 4 else share_kvar
        if self.get(704, "WMaxLimPctEna"):
            limit_kw = self.percent(704, "WMaxLimPct")
        return Command(p_kw, q_kvar, limit_kw)


class LegacyMap(InverterMap):
    VAR_POINTS = ("VArWMaxPct", "VArMaxPct", "VArAvalPct")
    FUNCTIONS = (
        Function(123, "WMaxLim_Ena", "WMaxLimPct_RvrtTms", ("WMaxLimPct",)),
        Function(123, "VArPct_Ena", "VArPct_RvrtTms", (*VAR_POINTS, "VArPct_Mod")),
        Function(124, "StorCtl_Mod", "InOutWRte_RvrtTms", ("OutWRte", "InWRte")),
    )

    def own_models(self, terminals: int) -> list[dict[str, Any]]:
        scales = dict.fromkeys(["W_SF", "VA_SF", "VAr_SF"], self.exponent)
        rating, whole = self.rating, 100 * 10**-PERCENT_EXPONENT
        nameplate = {
            "DERTyp": 82 if self.is_battery else 4,
            **dict.fromkeys(["WRtg", "VARtg", "VArRtgQ1", "VArRtgQ2"], rating),
            **dict.fromkeys(["VArRtgQ3", "VArRtgQ4"], -rating),
            **dict.fromkeys(["WRtg_SF", "VARtg_SF", "VArRtg_SF"], self.exponent),
        }
        percents = dict.fromkeys(["WMaxLimPct_SF", "VArPct_SF"], PERCENT_EXPONENT)
        models: list[dict[str, Any]] = [
            {
                "ID": (110 if self.is_floating else 100) + terminals,
                "V_SF": VOLTAGE_EXPONENT,
                "St": 4,
                **scales,
            },
            {"ID": 120, **nameplate, "Pad": 0},
            {"ID": 123, "WMaxLimPct": whole, **percents},
        ]
        if self.is_battery:
            rates = {"WChaMax": rating, "WChaMax_SF": self.exponent, "OutWRte": whole}
            percents = dict.fromkeys(["InOutWRte_SF", "ChaState_SF"], PERCENT_EXPONENT)
            models.append({"ID": 124, **rates, "InWRte": whole, **percents})
        return models

    def before_read(self, model: int) -> None:
        if model == self.own_model:
            phases, powers_kva = self.own_readings()
            output_kva = sum(powers_kva)
            self.put_voltages(model, phases, None, ["PhVphA", "PhVphB", "PhVphC"])
            self.put(model, "W", 1000 * output_kva.real)
            self.put(model, "VAr", 1000 * output_kva.imag)
            self.put(model, "VA", 1000 * abs(output_kva))
        elif model == 124:
            self.put(124, "ChaState", 100 * self.inverter.state_of_charge())
        super().before_read(model)

    def command(self) -> Command:
        q_kvar = limit_kw = None
        if self.get(123, "VArPct_Ena") and (mode := self.get(123, "VArPct_Mod")):
            full_scale = self.available_kvar() if mode == 3 else None
            q_kvar = self.percent(123, self.VAR_POINTS[mode - 1], full_scale)
        if self.get(123, "WMaxLim_Ena"):
            limit_kw = self.percent(123, "WMaxLimPct")
        return Command(self._battery_kw(), q_kvar, limit_kw)

    def _battery_kw(self) -> float | None:
        """The output nearest to idle that the charge and discharge limits leave."""
        if not self.is_battery or not (mode := self.get(124, "StorCtl_Mod")):
            return None
        least_kw = -self.percent(124, "InWRte") if mode & 0b01 else -math.inf
        most_kw = self.percent(124, "OutWRte") if mode & 0b10 else math.inf
        return min(max(0.0, least_kw), most_kw)
