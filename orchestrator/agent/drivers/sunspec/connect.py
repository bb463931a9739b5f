"""From settings to a driver: find the units, and refuse a device that cannot be used safely."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from orchestrator.agent.disk import Disk
from orchestrator.agent.drivers.sunspec.inverter import SunSpecInverter
from orchestrator.agent.drivers.sunspec.meter import SunSpecMeter
from orchestrator.agent.drivers.sunspec.metering import INVERTER_LAYOUTS, METER_LAYOUTS, Metering
from orchestrator.agent.drivers.sunspec.modbus import Connection
from orchestrator.agent.drivers.sunspec.quirks import Quirks, quirks_of
from orchestrator.agent.drivers.sunspec.settings import Address, SunSpecSettings
from orchestrator.agent.drivers.sunspec.unit import Unit
from orchestrator.errors import InputError

SIGNS = {"export": 1, "import": -1}


class _Units:
    """Each address gets one connection, and each unit one discovery."""

    def __init__(self, defaults: Quirks) -> None:
        self._defaults = defaults
        self._connections: dict[str, Connection] = {}
        self._units: dict[tuple[str, int], Unit] = {}

    async def at(self, address: Address) -> Unit:
        address = address.model_copy(update={"port": address.port or self._defaults.port})
        number = self._defaults.unit if address.unit is None else address.unit
        connection = Connection(address, self._defaults.timeout_s)
        connection = self._connections.setdefault(connection.name, connection)
        if (connection.name, number) not in self._units:
            self._units[connection.name, number] = await Unit.discover(connection, number)
        return self._units[connection.name, number]

    def close(self) -> None:
        for connection in self._connections.values():
            connection.close()


@asynccontextmanager
async def open_sunspec(settings: SunSpecSettings, disk: Disk) -> AsyncIterator[SunSpecMeter]:
    units = _Units(quirks_of(settings.make or "", settings.quirks))
    try:
        yield await _driver(settings, units, disk)
    finally:
        units.close()


async def _driver(settings: SunSpecSettings, units: _Units, disk: Disk) -> SunSpecMeter:
    net = await _net_metering(settings, units)
    if settings.kind == "meter":
        assert net
        return SunSpecMeter(net)
    unit = await units.at(settings)
    make = settings.make or (await unit.read(1, ["Mn"])).text("Mn")
    quirks = quirks_of(make, settings.quirks)
    unit.connection.set_timeout(quirks.timeout_s)
    model = _first_model(unit, INVERTER_LAYOUTS, "inverter", "Check `unit` and `kind`.")
    own = Metering(unit, model, settings, 1, quirks.reactive_sign)
    return SunSpecInverter(net or own, own, quirks, disk)


async def _net_metering(settings: SunSpecSettings, units: _Units) -> Metering | None:
    meter = settings.meter
    if meter is None:
        return None
    given = meter.model_dump(include=set(Address.model_fields), exclude_unset=True)
    elsewhere = meter.host or meter.serial_port
    unit = await units.at(meter if elsewhere else settings.model_copy(update=given))
    model = _first_model(unit, METER_LAYOUTS, "meter", "Give its address under `meter`.")
    q_sign = SIGNS[meter.reactive_positive or meter.positive]
    return Metering(unit, model, settings, SIGNS[meter.positive], q_sign)


def _first_model(unit: Unit, wanted: Iterable[int], kind: str, remedy: str) -> int:
    for model in wanted:
        if model in unit.models:
            return model
    raise InputError(
        f"{unit.name} has no {kind} model ({', '.join(map(str, sorted(wanted)))}), only "
        f"{', '.join(map(str, unit.models))}. {remedy} A device that offers floating-point "
        "models must be switched to integers with scale factors."
    )
