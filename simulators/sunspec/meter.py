"""A simulated meter: the net injection at its bus, export positive, in whole register counts."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from orchestrator.campaign.devices import Meter
from orchestrator.protocol.messages import PhaseValues
from simulators.live import LivePlant
from simulators.sunspec.registers import RegisterMap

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
    def __init__(
        self, live: LivePlant, device: Meter, models: Sequence[Mapping[str, Any]] = ()
    ) -> None:
        """`models` go between the common model and the meter's."""
        self.live = live
        self.device = device
        self.terminals = terminal_count(live, device)
        self.meter_model = 200 + self.terminals
        exponent = exponent_for(_largest_injection_kva(live, device))
        self.power_step_kw: float = 10.0**exponent / 1000
        common = {"ID": 1, "Mn": "gridprobe", "Md": "simulator", "SN": device.id[:32], "DA": 1}
        meter = {"V_SF": VOLTAGE_EXPONENT, "W_SF": exponent, "VAR_SF": exponent, "Evt": 0}
        super().__init__([common | {"Pad": 0}, *models, {"ID": self.meter_model, **meter}])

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


def terminal_count(live: LivePlant, device: Meter) -> int:
    grid = live.campaign.grid
    return 3 if grid.balanced else len(grid.phase_nodes[device.bus])


def _largest_injection_kva(live: LivePlant, device: Meter) -> float:
    campaign = live.campaign
    sees_all = device.bus in campaign.grid.source_buses
    loads_kva = sum(x.kva for x in campaign.grid.loads if sees_all or x.bus == device.bus)
    inverters_kva = sum(x.kva for x in campaign.inverters if sees_all or x.bus == device.bus)
    return HEADROOM * loads_kva + inverters_kva
