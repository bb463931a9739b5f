"""Every device of a campaign on a port of its own, and the files for agents that drive them."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from orchestrator.campaign.devices import Inverter, Meter
from orchestrator.errors import InputError
from orchestrator.logs import get_logger
from orchestrator.protocol.embedded import LOOPBACK
from simulators import pmu
from simulators.drivers import limits_for
from simulators.live import LivePlant
from simulators.sunspec.inverter import LegacyMap, Series700Map
from simulators.sunspec.meter import NOMINAL_V, MeterMap
from simulators.sunspec.registers import serve_modbus

LAST_PORT = 65535


@dataclass(frozen=True)
class Bench:
    live: LivePlant
    maps: dict[str, MeterMap]
    ports: dict[str, int]
    pmu_port: int | None

    def agent_config(self, device: Meter, broker_url: str) -> dict[str, Any]:
        """The keys of a file for `gridprobe agent`."""
        campaign, phases = self.live.campaign, self.live.plant.sensors[device.id].phases
        config: dict[str, Any] = {
            "feeder": campaign.name,
            "id": device.id,
            "broker": broker_url,
            "state_dir": f"{device.id}.state",
            "limits": limits_for(self.live, device).model_dump(exclude_defaults=True),
            "device": {
                "host": LOOPBACK,
                "port": self.ports[device.id],
                "kind": device.kind if isinstance(device, Inverter) else "meter",
                "phases": "balanced" if campaign.grid.balanced else phases,
                "nominal_v": NOMINAL_V,
                "meter": {"positive": "export"},
            },
        }
        if self.pmu_port and campaign.reads_angle(device):
            config["pmu"] = {
                "host": LOOPBACK,
                "port": self.pmu_port,
                "idcode": pmu.idcodes(campaign)[device.id],
                "channels": {phase or "balanced": pmu.channel_name(phase) for phase in phases},
                "reference": {"channel": pmu.REFERENCE_CHANNEL},
                "nominal_v": pmu.NOMINAL_V,
            }
        return config

    def write_agent_configs(self, folder: Path, broker_url: str) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for device in self.live.campaign.devices:
                text = yaml.safe_dump(self.agent_config(device, broker_url), sort_keys=False)
                (folder / f"{device.id}.yaml").write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"{folder}: cannot write the agents' files: {error.strerror}."
            ) from None


@asynccontextmanager
async def open_bench(
    live: LivePlant, first_port: int, *, legacy: bool = False, pmu_port: int | None = None
) -> AsyncIterator[Bench]:
    """A port of 0 asks for free ones."""
    devices, ports = live.campaign.devices, {}
    if first_port + len(devices) - 1 > LAST_PORT:
        raise InputError(f"{len(devices)} devices from port {first_port} pass {LAST_PORT}.")
    family = LegacyMap if legacy else Series700Map
    maps = {
        x.id: family(live, x) if isinstance(x, Inverter) else MeterMap(live, x) for x in devices
    }
    async with AsyncExitStack() as stack:
        for index, (name, registers) in enumerate(maps.items()):
            serving = serve_modbus([registers.as_unit()], first_port and first_port + index)
            ports[name] = await stack.enter_async_context(serving)
            _announce(registers, ports[name])
        if pmu_port is not None:
            pmu_port = await stack.enter_async_context(pmu.serve_pmu(live, pmu_port))
        yield Bench(live, maps, ports, pmu_port)


def _announce(registers: MeterMap, port: int) -> None:
    campaign, device, step_kw = registers.live.campaign, registers.device, registers.power_step_kw
    log = get_logger(feeder=campaign.name, agent=device.id)
    log.info("sunspec_listening", port=port, models=list(registers.models))
    own_noise = device.power_noise_kw
    noise_kw = campaign.uncertainty.power_noise_kw if own_noise is None else own_noise
    if step_kw > max(device.power_resolution_kw, noise_kw):
        advice = f"Give this device power_resolution_kw: {step_kw:g} in the campaign."
        log.warning("registers_coarser_than_campaign", advice=advice)
