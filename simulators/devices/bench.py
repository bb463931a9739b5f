"""Every device of a campaign on a port of its own, and the files for agents that drive them."""

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

import yaml

from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.errors import InputError
from orchestrator.protocol.embedded import LOOPBACK
from orchestrator.protocol.messages import PhaseValues
from simulators.agents.drivers import limits_for
from simulators.devices import pmu
from simulators.live import LivePlant

LAST_PORT = 65535
LEAST_RESPONSE_S = 0.1


class Server(Protocol):
    """One simulated device, as one protocol shows it."""

    driver: str

    def serving(self, port: int) -> AbstractAsyncContextManager[int]:
        """Gives the port, which is a free one if `port` is 0."""

    def device_keys(self) -> dict[str, Any]:
        """What its driver must be told, beyond what the campaign says."""


S = TypeVar("S", bound=Server)


@dataclass(frozen=True)
class Bench(Generic[S]):
    """The running servers of a campaign's devices, and their ports."""

    live: LivePlant
    maps: dict[str, S]
    ports: dict[str, int]
    pmu_port: int | None

    def agent_config(self, device: Meter, broker_url: str) -> dict[str, Any]:
        """The keys of a file for `gridprobe agent`."""
        campaign, phases = self.live.campaign, self.live.plant.sensors[device.id].phases
        server, own_keys = self.maps[device.id], self.maps[device.id].device_keys()
        keys = {
            "host": LOOPBACK,
            "port": self.ports[device.id],
            "kind": device.kind if isinstance(device, Inverter) else "meter",
            "phases": "balanced" if campaign.grid.balanced else phases,
            **own_keys,
        }
        if not device.reads_net:
            keys["reads"] = "line" if device.line else device.reads
        if has_site_meter(device):
            positive = "into_line" if device.line else "export"
            keys["meter"] = {"positive": positive, **own_keys.get("meter", {})}
        config: dict[str, Any] = {
            "feeder": campaign.name,
            "id": device.id,
            "broker": broker_url,
            "state_dir": f"{device.id}.state",
            "limits": limits_for(self.live, device).model_dump(exclude_defaults=True),
            **({"scada": True} if device.scada and not isinstance(device, Inverter) else {}),
            "driver": server.driver,
            "device": keys,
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


def has_site_meter(device: Meter) -> bool:
    return device.reads != "output" or not isinstance(device, Inverter)


def terminal_count(live: LivePlant, device: Meter) -> int:
    return 3 if live.campaign.grid.balanced else len(live.plant.sensors[device.id].phases)


def own_readings(live: LivePlant, device: Meter, measured: list[PhaseValues]) -> list[PhaseValues]:
    """What an inverter reads of itself: exact, unless that is the reading the campaign uses."""
    if not has_site_meter(device):
        return measured
    each_kva = live.inverters[device.id].output_kva() / len(measured)
    return [x.model_copy(update={"p_kw": each_kva.real, "q_kvar": each_kva.imag}) for x in measured]


@asynccontextmanager
async def serving_all(
    live: LivePlant, server_for: Callable[[Meter], S], first_port: int, pmu_port: int | None
) -> AsyncIterator[Bench[S]]:
    """A port of 0 asks for free ones."""
    devices, ports = live.campaign.devices, {}
    if first_port + len(devices) - 1 > LAST_PORT:
        raise InputError(f"{len(devices)} devices from port {first_port} pass {LAST_PORT}.")
    servers = {device.id: server_for(device) for device in devices}
    async with AsyncExitStack() as stack:
        for index, (name, server) in enumerate(servers.items()):
            serving = server.serving(first_port and first_port + index)
            ports[name] = await stack.enter_async_context(serving)
        if pmu_port is not None:
            pmu_port = await stack.enter_async_context(pmu.serve_pmu(live, pmu_port))
        yield Bench(live, servers, ports, pmu_port)
