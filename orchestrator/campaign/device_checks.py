"""The rules that a campaign's devices must keep, among themselves and on their feeder."""

from collections.abc import Iterable
from dataclasses import dataclass

from orchestrator.campaign.bus_names import BusFinder
from orchestrator.campaign.sections.devices import Meter
from orchestrator.errors import InputError
from orchestrator.files.problems import Problems, did_you_mean, some_of
from orchestrator.grid.feeder import GROUND, Feeder


@dataclass(frozen=True)
class Entry:
    """Where a user named a device, whether or not the rest of it is valid."""

    place: str
    id: str
    bus: str
    device: Meter | None = None
    """None where what it reads is not known."""


def check_entries(entries: Iterable[Entry], feeder: Feeder | None, problems: Problems) -> None:
    """Each device needs an id of its own, and a place on the feeder if that is known."""
    finder = BusFinder(feeder) if feeder else None
    by_id: dict[str, Entry] = {}
    site_meters: dict[tuple[str, str], Entry] = {}
    for entry in entries:
        if entry.id and (first := by_id.setdefault(entry.id.casefold(), entry)) is not entry:
            problems.append(
                f"{entry.place}: id {entry.id!r} is taken ({first.place}). Choose another."
            )
        if not (feeder and finder and entry.bus):
            continue
        try:
            if (bus := finder.find(entry.bus)) is None:
                raise InputError(finder.why_not(entry.bus))
            device = entry.device and on_feeder(entry.device, bus, feeder)
            if device and device.reads_net:
                for phase in device.phases or feeder.phase_nodes[bus]:
                    if (first := site_meters.setdefault((bus, phase), entry)) is not entry:
                        raise InputError(
                            f"bus {bus!r} already has {first.id!r}, which reads its net injection. "
                            "Give one of them `reads: output`, `line` or other `phases`."
                        )
        except InputError as error:
            problems.append(f"{entry.place}: {error}")


def on_feeder(device: Meter, bus: str, feeder: Feeder) -> Meter:
    """The device with its bus and line spelled as in the feeder, and with its line's phases."""
    available, line = tuple(feeder.phase_nodes[bus]), None
    if device.line is not None:
        line, available = _line_at(bus, device.line, feeder)
    if device.phases and feeder.balanced:
        raise InputError("the feeder is balanced, and has no single phases. Leave `phases` out.")
    if strangers := set(device.phases) - set(available):
        where = f"line {line!r}" if line else f"bus {bus!r}"
        raise InputError(f"{where} has no phase {min(strangers)}, only {', '.join(available)}.")
    if len(device.phases) == 1 and bus in feeder.three_wire_buses and line is None:
        raise InputError(
            f"bus {bus!r} has no neutral, so a device there needs two phases or all three."
        )
    whole_bus = len(available) == len(feeder.phase_nodes[bus])
    phases = device.phases or (() if whole_bus else available)
    return device.model_copy(update={"bus": bus, "line": line, "phases": phases})


def _line_at(bus: str, name: str, feeder: Feeder) -> tuple[str, tuple[str, ...]]:
    """The line's own name, and the phases by which it leaves the bus."""
    at_bus = {
        line.name: line
        for line in feeder.lines
        if any(node != GROUND and feeder.nodes[node].bus == bus for node in line.nodes)
    }
    folded = name.casefold().removeprefix("line.")
    line = at_bus.get(name) or next((x for n, x in at_bus.items() if n.casefold() == folded), None)
    if line is None:
        known = f" Its lines are {some_of(list(at_bus))}." if at_bus else ""
        raise InputError(
            f"no line {name!r} ends at bus {bus!r}.{did_you_mean(name, at_bus) or known}"
        )
    return line.name, tuple(p for p, node in feeder.phase_nodes[bus].items() if node in line.nodes)
