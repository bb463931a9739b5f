"""The devices of a campaign as DNP3 outstations."""

from contextlib import AbstractAsyncContextManager

from orchestrator.campaign.sections.devices import Inverter, Meter
from simulators.devices.bench import Bench, serving_all
from simulators.devices.dnp3.inverter import InverterStation
from simulators.devices.dnp3.meter import MeterStation
from simulators.live import LivePlant


def open_bench(
    live: LivePlant, first_port: int, *, pmu_port: int | None = None
) -> AbstractAsyncContextManager[Bench[MeterStation]]:
    """A port of 0 asks for free ones."""

    def server_for(device: Meter) -> MeterStation:
        if isinstance(device, Inverter):
            return InverterStation(live, device)
        return MeterStation(live, device)

    return serving_all(live, server_for, first_port, pmu_port)
