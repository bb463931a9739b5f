"""The devices of a campaign as SunSpec servers."""

from contextlib import AbstractAsyncContextManager

from orchestrator.campaign.sections.devices import Inverter, Meter
from simulators.devices.bench import Bench as Bench
from simulators.devices.bench import serving_all
from simulators.devices.sunspec.habits import choose_profile, map_with_habits
from simulators.devices.sunspec.inverter import LegacyMap, Series700Map
from simulators.devices.sunspec.meter import MeterMap
from simulators.live import LivePlant


def open_bench(
    live: LivePlant,
    first_port: int,
    *,
    legacy: bool = False,
    pmu_port: int | None = None,
    profile: str | None = None,
) -> AbstractAsyncContextManager[Bench[MeterMap]]:
    """A port of 0 asks for free ones. The inverters take on `profile`: a name, or a file."""
    chosen = choose_profile(profile) if profile else None

    def server_for(device: Meter) -> MeterMap:
        if not isinstance(device, Inverter):
            return MeterMap(live, device)
        if chosen:
            return map_with_habits(live, device, chosen)
        return (LegacyMap if legacy else Series700Map)(live, device)

    return serving_all(live, server_for, first_port, pmu_port)
