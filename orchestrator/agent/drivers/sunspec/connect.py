"""From settings to a driver: find the units, the profile and the meter."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress

from orchestrator.agent.disk import Disk
from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.der.inverter import Inverter, open_inverter
from orchestrator.agent.drivers.der.meter import DerMeter, choose_meter
from orchestrator.agent.drivers.der.metering import Metering
from orchestrator.agent.drivers.sunspec import models
from orchestrator.agent.drivers.sunspec.modbus import Connection
from orchestrator.agent.drivers.sunspec.profile import Profile, fitting, quirks_of, read_profiles
from orchestrator.agent.drivers.sunspec.quirks import Quirks
from orchestrator.agent.drivers.sunspec.settings import Address, SunSpecSettings
from orchestrator.agent.drivers.sunspec.unit import Unit
from orchestrator.errors import InputError
from orchestrator.files.problems import did_you_mean


class _Units:
    """The Modbus units in use. Each address gets one connection, and each unit one discovery."""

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
async def open_sunspec(settings: SunSpecSettings, disk: Disk) -> AsyncIterator[DerMeter]:
    profiles = read_profiles(settings.profiles)
    units = _Units(_quirks_of_make(profiles, settings.make).under(settings.quirks))
    try:
        if settings.kind == "meter":
            yield DerMeter(await _meter(settings, units), {})
        else:
            inverter = await _inverter(settings, await units.at(settings), profiles)
            yield await open_inverter(inverter, lambda: _meter(settings, units), disk)
    finally:
        units.close()


def _quirks_of_make(profiles: dict[str, Profile], make: str | None) -> Quirks:
    """For the port and the unit, which are needed before the device can name its model."""
    if make is None:
        return Quirks()
    of_make = [profile for profile in profiles.values() if profile.fits_make(make)]
    if not of_make:
        makes = sorted({profile.make.lower() for profile in profiles.values()})
        raise InputError(
            f"device.make: no profile is for {make!r}.{did_you_mean(make.lower(), makes)} "
            f"Known: {', '.join(makes)}. Delete the key, or add a profile under `profiles`."
        )
    return quirks_of([profile for profile in of_make if not profile.models] or of_make)


async def _inverter(
    settings: SunSpecSettings, unit: Unit, profiles: dict[str, Profile]
) -> Inverter:
    model = next((model for model in models.INVERTER_LAYOUTS if model in unit.models), None)
    if model is None:
        raise _lacks(unit, models.INVERTER_LAYOUTS, "inverter", "Check `unit` and `kind`.")
    plate = await unit.nameplate()
    profiles = fitting(profiles, settings.make or plate.make, plate.model)
    quirks = quirks_of(profiles.values()).under(settings.quirks)
    unit.connection.set_timeout(quirks.timeout_s)
    unit.writes_singly = quirks.single_register_writes
    return Inverter(
        identity=f"{plate.make} {plate.model} {plate.serial}",
        facts={
            "Inverter": str(plate),
            "Inverter's models": _listed(unit),
            **_profile_facts(profiles),
        },
        own=Metering.of_inverter(unit, models.INVERTER_LAYOUTS[model], settings, quirks),
        quirks=quirks,
        ratings=models.RATINGS,
        controls=models.CONTROLS,
        reactive_modes=models.REACTIVE_MODES,
    )


def _profile_facts(profiles: dict[str, Profile]) -> dict[str, str]:
    names = [
        f"{name}, {'tried' if profile.tried_on_hardware else 'never tried'} on hardware"
        for name, profile in profiles.items()
    ]
    notes = [note for profile in profiles.values() for note in profile.notes]
    numbered = {f"Note {number}": note for number, note in enumerate(notes, start=1)}
    return {"Profile": "; ".join(names) or "none", **numbered}


async def _meter(settings: SunSpecSettings, units: _Units) -> Metering:
    meter = settings.meter
    assert meter
    given = meter.model_dump(include=set(Address.model_fields), exclude_unset=True)
    elsewhere = meter.host or meter.serial_port
    unit = await units.at(meter if elsewhere else settings.model_copy(update=given))
    layouts = models.METER_LAYOUTS
    if meter.model is not None:
        layouts = layouts | models.INVERTER_LAYOUTS
        if meter.model not in layouts:
            raise InputError(f"device.meter.model: give one of {sorted(layouts)}.")
        layouts = {meter.model: layouts[meter.model]}
    meters = []
    for instance in unit.instances:
        if instance.model in layouts:
            part, label = unit.part(instance), ""
            with suppress(DeviceError):
                plate = await part.nameplate()
                label = f"{plate} {plate.option}".strip()
            meters.append((label, Metering.of_meter(part, layouts[instance.model], settings)))
    if not meters:
        remedy = "Give its address under `meter`, or `reads: output` if the site has none."
        raise _lacks(unit, layouts, "meter", remedy)
    return await choose_meter(meters, meter.number)


def _lacks(unit: Unit, wanted: Iterable[int], kind: str, remedy: str) -> InputError:
    return InputError(
        f"{unit.name} has no {kind} model ({', '.join(map(str, sorted(wanted)))}), only "
        f"{_listed(unit)}. {remedy}"
    )


def _listed(unit: Unit) -> str:
    return ", ".join(str(instance.model) for instance in unit.instances)
