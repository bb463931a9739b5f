"""SunSpec devices for the driver's tests: any set of models, with faults of their own."""

import asyncio
from contextlib import asynccontextmanager

from pymodbus.constants import ExcCodes

from orchestrator.agent.drivers.sunspec import PLUGIN
from simulators.devices.sunspec.registers import RegisterMap, serve_modbus

DEVICE = {"host": "127.0.0.1", "kind": "pv", "phases": "balanced", "nominal_v": 230}
COMMON = {"ID": 1, "Mn": "Test", "Pad": 0}
LEGACY_PV = [
    {"ID": 103, "W": 8000, "VAr": 0, "PhVphA": 2300, "W_SF": 0, "VAr_SF": 0, "V_SF": -1},
    {"ID": 120, "WRtg": 1000, "WRtg_SF": 1, "VArRtgQ1": 4400, "VArRtgQ4": -4000, "VArRtg_SF": 0},
    {
        "ID": 123, "WMaxLimPct": 1000, "WMaxLimPct_SF": -1, "WMaxLim_Ena": 0,
        "WMaxLimPct_RvrtTms": 0, "WMaxLimPct_RmpTms": 5, "VArMaxPct": 0, "VArPct_SF": 0,
        "VArPct_Mod": 0, "VArPct_Ena": 0, "VArPct_RvrtTms": 600,
    },
    {"ID": 126, "ModEna": 1},
]  # fmt: skip


def changed(models, model_id, **points):
    return [model | points if model["ID"] == model_id else model for model in models]


class Scripted(RegisterMap):
    """Inert registers that note every request, and can refuse, ignore or sit on one."""

    def __init__(self, models, base=40000):
        super().__init__(models, base)
        self.writes = []
        self.refused = set()
        self.on_write = {}
        self.silent = False

    def settings(self):
        return {model_id: model.get_dict() for model_id, model in self.models.items()}

    def after_write(self, model, names):
        for name in sorted(names):
            self.writes.append((name, self.get(model, name)))
            self.on_write.get(name, lambda: None)()

    def accepts(self, point, raw):
        return point.pdef["name"] not in self.refused

    async def _access(self, *request):
        if self.silent:
            await asyncio.sleep(1)
            return ExcCodes.DEVICE_BUSY
        return await super()._access(*request)


def open_driver(disk=None, **settings):
    return PLUGIN.open(PLUGIN.settings(**DEVICE | settings), {} if disk is None else disk)


@asynccontextmanager
async def driving(device, disk=None, **settings):
    if "meter" not in settings:
        settings["no_local_load"] = True
    async with (
        serve_modbus([device.as_unit()], 0) as port,
        open_driver(disk, port=port, **settings) as driver,
    ):
        yield driver
