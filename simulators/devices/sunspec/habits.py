"""A simulated inverter that behaves as a device profile says the real one does, for rehearsal."""

from collections import Counter
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from pymodbus.constants import ExcCodes

from orchestrator.agent.drivers.sunspec.profile import SUFFIXES, Profile, read_profiles
from orchestrator.campaign.sections.devices import Inverter
from orchestrator.errors import InputError
from orchestrator.files.yaml_file import read_yaml
from orchestrator.logs import get_logger
from orchestrator.protocol.clock import monotonic
from simulators.devices.inverter import Command
from simulators.devices.sunspec.inverter import Function, InverterMap, LegacyMap, Series700Map
from simulators.live import LivePlant

WRITE_MULTIPLE = 16
HEADER_BYTES = 4


@dataclass(frozen=True)
class Chosen:
    profile: Profile
    folder: Path | None
    """Where an agent finds it, unless it is built in."""


def choose_profile(name_or_file: str) -> Chosen:
    built_in, path = read_profiles(), Path(name_or_file)
    if path.suffix.lower() in SUFFIXES:
        return Chosen(read_yaml(path, Profile), path.resolve().parent)
    if name_or_file.lower() not in built_in:
        raise InputError(
            f"No profile is named {name_or_file!r}. Give a YAML file, or one of: "
            f"{', '.join(built_in)}."
        )
    return Chosen(built_in[name_or_file.lower()], None)


class _WithHabits(InverterMap):
    def __init__(self, live: LivePlant, device: Inverter, chosen: Chosen) -> None:
        self._chosen = chosen
        self._quirks, self._habits = chosen.profile.quirks, chosen.profile.habits
        self.is_floating = self._habits.models == "float"
        self.unit = self._quirks.unit
        self.flash_writes: Counter[str] = Counter()
        self._measurements_read = 0
        self._refreshed: dict[int, float] = {}
        self._switched_on: set[str] = set()
        super().__init__(live, device)

    def device_keys(self) -> dict[str, Any]:
        keys = super().device_keys() | {"unit": self.unit}
        if self._chosen.folder:
            keys["profiles"] = str(self._chosen.folder)
        if self._habits.meters > 1 and self.meter_model in self.models:
            keys["meter"] = {"number": self._habits.meters}
        return keys

    def adapt(self, models: list[dict[str, Any]]) -> list[dict[str, Any]]:
        profile, habits = self._chosen.profile, self._habits
        model_name = profile.models[0].replace("*", "") if profile.models else "simulator"
        models[0] |= {"Mn": profile.make[:32], "Md": model_name[:32]}
        if models[-1]["ID"] == self.meter_model:
            # Those that read the inverter's output go by negative keys.
            models[-1:-1] = [models[-1] | {"key": -n} for n in range(1, habits.meters)]
        adapted = []
        for model in models:
            if f"{model['ID']}.*" not in habits.missing_points:
                enabled = dict.fromkeys(habits.enabled_points & model.keys(), 1)
                kept = {k: v for k, v in model.items() if not self._is_missing(model["ID"], k)}
                adapted.append(kept | enabled)
        return adapted

    def get(self, model: int, name: str) -> Any:
        value = super().get(model, name)
        is_setpoint = any(x.model == model and name in x.setpoints for x in self.FUNCTIONS)
        return value * self._sign(model, name) if value and is_setpoint else value

    def put(self, model: int, name: str, value: float | None) -> None:
        if value and model == self.own_model and name.lower().startswith(("w", "var")):
            value *= self._sign(model, "W" if name.startswith("W") else name[:3])
        super().put(model, name, value)

    def before_read(self, model: int) -> None:
        if (period_s := self._habits.refresh_s) and model in (self.own_model, self.meter_model):
            if self._refreshed.get(model) == monotonic() // period_s:
                return
            self._refreshed[model] = monotonic() // period_s
        if model == self.own_model and self._habits.shifting_scale_factors and not self.is_floating:
            self.put(model, "W_SF", self.exponent + self._measurements_read % 2)
            self.models[model].points["W"].sf_value = None  # pysunspec2 remembers the last
        if model < 0:
            phases, output_kva = self.own_readings()
            self.put_voltages(model, phases, "PhV", ["PhVphA", "PhVphB", "PhVphC"])
            self.put_powers(model, [sum(output_kva).real], "W", ["WphA", "WphB", "WphC"])
            self.put_powers(model, [sum(output_kva).imag], "VAR", ["VARphA", "VARphB", "VARphC"])
        super().before_read(model)

    def encode(self, model: int) -> bytes:
        data = super().encode(model)
        if model == self.own_model:
            self._measurements_read += 1
            if (every := self._habits.blank_every) and self._measurements_read % every == 0:
                return data[:HEADER_BYTES].ljust(len(data), b"\0")
        limit = self.models[model].points.get("WMaxLimPct")
        if limit and self._habits.limit_reads_zero:
            return data[: 2 * limit.offset] + bytes(2) + data[2 * limit.offset + 2 :]
        return data

    def write(self, function: int, address: int, data: bytes) -> ExcCodes | None:
        if function == WRITE_MULTIPLE and self._quirks.single_register_writes:
            sizes = [point.len for point, _ in self.points_at(address, data)]
            if sizes != [2]:
                return ExcCodes.ILLEGAL_ADDRESS
        return super().write(function, address, data)

    def after_write(self, model: int, names: set[str]) -> None:
        for name in names:
            if self._quirks.is_stored(f"{model}.{name}"):
                self.flash_writes[name] += 1
                log = get_logger(feeder=self.live.campaign.name, agent=self.device.id)
                log.warning("flash_written", point=name, count=self.flash_writes[name])
        takes_effect = not self._quirks.toggle_enable
        for function in self.FUNCTIONS:
            if function.model == model and function.enable in names:
                if self._quirks.is_ignored(f"{model}.{function.enable}"):
                    self.put(model, function.enable, 0)
                is_on = self.get(model, function.enable)
                takes_effect |= not (is_on and function.enable in self._switched_on)
                (self._switched_on.add if is_on else self._switched_on.discard)(function.enable)
        if takes_effect:
            super().after_write(model, names)

    def revert(self, function: Function) -> None:
        if not self._quirks.is_ignored(f"{function.model}.{function.timer}"):
            self._switched_on.discard(function.enable)
            super().revert(function)

    def obey(self, command: Command) -> None:
        floor_kw = self.inverter.device.kva * self._quirks.min_limit_pct / 100
        in_standby = command.limit_kw is not None and command.limit_kw < 0.999 * floor_kw
        super().obey(replace(command, limit_kw=0.0) if in_standby else command)

    def _sign(self, model: int, name: str) -> int:
        return self._quirks.sign(f"{model}.{name}", reactive=name.lower().startswith("var"))

    def _is_missing(self, model: int, name: str) -> bool:
        names, patterns = (name, f"{model}.{name}"), self._habits.missing_points
        return name != "ID" and any(fnmatchcase(x, y) for x in names for y in patterns)


class _LegacyWithHabits(_WithHabits, LegacyMap):
    pass


class _Series700WithHabits(_WithHabits, Series700Map):
    pass


def map_with_habits(live: LivePlant, device: Inverter, chosen: Chosen) -> InverterMap:
    family = _Series700WithHabits if chosen.profile.habits.models == "700" else _LegacyWithHabits
    return family(live, device, chosen)
