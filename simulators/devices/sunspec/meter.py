"""A simulated meter: what the campaign says that it reads, in whole register counts."""

import math
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from statistics import fmean
from typing import Any

from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.logs import get_logger
from orchestrator.protocol.messages import PhaseValues
from simulators.devices.bench import has_site_meter, terminal_count
from simulators.devices.sunspec.registers import RegisterMap, serve_modbus
from simulators.live import LivePlant

NOMINAL_V = 230.0
"""Every device sits behind an ideal transformer, and reads this from phase to neutral at 1 pu."""
VOLTAGE_EXPONENT = -2
LARGEST_COUNT = 32767
HEADROOM = 2.5
"""Of a meter's range over the feeder file's load."""


def exponent_for(largest_kva: float) -> int:
    """The finest scale factor at which a 16-bit register holds this many watts."""
    return math.ceil(math.log10(max(1000 * largest_kva, 1000) / LARGEST_COUNT))


class MeterMap(RegisterMap):
    driver = "sunspec"
    unit = 1
    is_floating = False
    """Whether it has the floating-point models, in place of those with scale factors."""

    def __init__(
        self, live: LivePlant, device: Meter, models: Sequence[Mapping[str, Any]] = ()
    ) -> None:
        """`models` go between the common model and the meter's."""
        self.live = live
        self.device = device
        self.terminals = terminal_count(live, device)
        self.meter_model = (210 if self.is_floating else 200) + self.terminals
        exponent = exponent_for(_largest_injection_kva(live, device))
        self.power_step_kw: float = 10.0**exponent / 1000
        common = {"ID": 1, "Mn": "gridprobe", "Md": "simulator", "SN": device.id[:32], "DA": 1}
        meter = {"V_SF": VOLTAGE_EXPONENT, "W_SF": exponent, "VAR_SF": exponent, "Evt": 0}
        meters = [{"ID": self.meter_model, **meter}] if has_site_meter(device) else []
        super().__init__([common | {"Pad": 0}, *models, *meters])

    def device_keys(self) -> dict[str, Any]:
        return {"nominal_v": NOMINAL_V}

    @asynccontextmanager
    async def serving(self, port: int) -> AsyncIterator[int]:
        campaign, device, step_kw = self.live.campaign, self.device, self.power_step_kw
        async with serve_modbus([self.as_unit(self.unit)], port) as port:
            log = get_logger(feeder=campaign.name, agent=device.id)
            models = [model.model_id for model in self.models.values()]
            log.info("sunspec_listening", port=port, models=models)
            own_noise = device.power_noise_kw
            noise_kw = campaign.uncertainty.power_noise_kw if own_noise is None else own_noise
            if step_kw > max(device.power_resolution_kw, noise_kw):
                advice = f"Give this device power_resolution_kw: {step_kw:g} in the campaign."
                log.warning("registers_coarser_than_campaign", advice=advice)
            yield port

    def before_read(self, model: int) -> None:
        if model == self.meter_model:
            phases = self.live.measure(self.device.id)
            self.put_voltages(model, phases, "PhV", ["PhVphA", "PhVphB", "PhVphC"])
            self.put_powers(model, [x.p_kw or 0 for x in phases], "W", ["WphA", "WphB", "WphC"])
            q_kvar = [x.q_kvar or 0 for x in phases]
            self.put_powers(model, q_kvar, "VAR", ["VARphA", "VARphB", "VARphC"])

    def put_voltages(
        self, model: int, phases: list[PhaseValues], mean: str | None, names: Sequence[str]
    ) -> None:
        volts = [NOMINAL_V * (x.u_pu or 0) for x in phases] * (self.terminals // len(phases))
        if mean:
            self.put(model, mean, fmean(volts))
        for name, value in zip(names, volts, strict=False):
            self.put(model, name, value)

    def put_powers(self, model: int, kilo: list[float], total: str, names: Sequence[str]) -> None:
        """A single figure is shared equally among the terminals."""
        self.put(model, total, 1000 * sum(kilo))
        sharing = self.terminals // len(kilo)
        for name, value in zip(names, kilo * sharing, strict=False):
            self.put(model, name, 1000 * value / sharing)


def _largest_injection_kva(live: LivePlant, device: Meter) -> float:
    campaign = live.campaign
    if isinstance(device, Inverter) and not has_site_meter(device):
        return device.kva
    sees_all = bool(device.line) or device.bus in campaign.grid.source_buses
    loads_kva = sum(x.kva for x in campaign.grid.loads if sees_all or x.bus == device.bus)
    inverters_kva = sum(x.kva for x in campaign.inverters if sees_all or x.bus == device.bus)
    return HEADROOM * loads_kva + inverters_kva
