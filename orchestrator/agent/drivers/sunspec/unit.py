"""One Modbus unit with a SunSpec map: discovery, and points read and written by name."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.der.points import Snapshot
from orchestrator.agent.drivers.sunspec.modbus import WRONG_FUNCTION, Connection, RefusedError
from orchestrator.agent.drivers.sunspec.points import Point, points_of

BASE_ADDRESSES = (40000, 0, 50000)
MARKER = b"SunS"
COMMON = 1
END_OF_MAP = 0xFFFF
MAX_MODELS = 200
MAX_SCALE_EXPONENT = 10
BLANK_READS = 3


@dataclass(frozen=True)
class Instance:
    """One model in a map."""

    model: int
    registers: range


class Nameplate(NamedTuple):
    make: str
    model: str
    option: str
    version: str
    serial: str

    def __str__(self) -> str:
        return " ".join(filter(None, (self.make, self.model, self.version, self.serial)))


class Unit:
    """One Modbus unit, and the SunSpec models in its map."""

    def __init__(self, connection: Connection, number: int, instances: Sequence[Instance]) -> None:
        self.connection = connection
        self.number = number
        self.instances = instances
        self.models = {x.model: x.registers for x in reversed(instances)}
        """The registers of the first instance of each model."""
        self.name = f"{connection.name} unit {number}"
        self.writes_singly = False
        self._blank: set[range] = set()
        self._scaled: set[tuple[int, str | None]] = set()
        """The scale factors, by model, that have been other than zero."""

    @classmethod
    async def discover(cls, connection: Connection, number: int) -> Self:
        address, instances = await _find_map(connection, number), []
        for _ in range(MAX_MODELS):
            try:
                header = await _read_past_blanks(connection, number, range(address, address + 2))
            except RefusedError:  # some maps just stop, or end with an ID and no length
                break
            model, length = int.from_bytes(header[:2]), int.from_bytes(header[2:]) + 2
            if model in (0, END_OF_MAP) or address + length >= END_OF_MAP:
                break
            instances.append(Instance(model, range(address, address + length)))
            address += length
        return cls(connection, number, instances)

    def part(self, instance: Instance) -> "Unit":
        """One model, with the common model that comes last before it: a device of its own."""
        before = self.instances[: self.instances.index(instance)]
        common = [x for x in before if x.model == COMMON][-1:]
        return Unit(self.connection, self.number, [*common, instance])

    async def nameplate(self) -> Nameplate:
        names = "Mn", "Md", "Opt", "Vr", "SN"
        data = await self._read_model(COMMON, names)
        texts = (data.get(name, b"").partition(b"\0")[0] for name in names)
        return Nameplate(*(text.decode(errors="replace").strip() for text in texts))

    async def read(self, names: Iterable[str]) -> Snapshot:
        """In one request for each model, so that a value and its scale factor belong together."""
        values, steps = {}, {}
        for model, points in _by_model(names).items():
            data, known = await self._read_model(model, points), points_of(model)
            raw = {name: known[name].decode(content) for name, content in data.items()}
            self._scaled.update((model, x) for x in raw if raw[x] and known[x].type == "sunssf")
            for name in points:
                point, count = known[name], raw.get(name)
                exponent = raw.get(point.scale_factor) if point.scale_factor else 0
                if count is None or exponent is None or abs(exponent) > MAX_SCALE_EXPONENT:
                    continue
                values[f"{model}.{name}"] = count * 10.0**exponent
                if not point.type.startswith("float"):
                    steps[f"{model}.{name}"] = 10.0**exponent
        return Snapshot(values, steps)

    async def write(self, present: Snapshot, values: Mapping[str, float]) -> None:
        """Neighbours go in one request, where the device takes that."""
        for model, names in _by_model(values).items():
            for run in _adjacent_runs([points_of(model)[name] for name in names]):
                parts = []
                for point in run:
                    name = f"{model}.{point.name}"
                    if name not in present.steps:
                        raise DeviceError(f"{self.name} has no value or scale factor for {name}")
                    data = point.encode(round(values[name] / present.steps[name]))
                    address = self.models[model][point.offset]
                    parts.append((address, data, f"{point.name} = {values[name]:g}"))
                await self._write_run(parts)

    async def _write_run(self, parts: Sequence[tuple[int, bytes, str]]) -> None:
        """Some devices take only function 16 and time out on 6, so 16 is tried first."""
        if not self.writes_singly:
            addresses, contents, words = zip(*parts, strict=True)
            try:
                await self.connection.write(
                    self.number, addresses[0], b"".join(contents), ", ".join(words)
                )
                return
            except RefusedError as refusal:
                if refusal.code not in WRONG_FUNCTION:
                    raise
        for address, data, what in parts:
            write = self.connection.write_register if len(data) == 2 else self.connection.write
            await write(self.number, address, data, what)
        self.writes_singly = True

    async def _read_model(self, model: int, names: Iterable[str]) -> dict[str, bytes]:
        """Points of a model that the device lacks, or that it cuts short, are left out."""
        known, registers = points_of(model), self.models.get(model, range(0))
        wanted = {name: known[name] for name in names}
        wanted |= {p.scale_factor: known[p.scale_factor] for p in wanted.values() if p.scale_factor}
        points = [point for point in wanted.values() if point.offset + point.size <= len(registers)]
        if not points:
            return {}
        first = min(point.offset for point in points)
        span = registers[first : max(point.offset + point.size for point in points)]
        # A blank answer would pass for settings, and scale factors, of zero.
        tries = 1 if span in self._blank else BLANK_READS
        data = await _read_past_blanks(self.connection, self.number, span, tries)
        if not any(data) and self._scaled.intersection((model, p.scale_factor) for p in points):
            raise DeviceError(f"{self.name} gives only zeros for model {model}")
        self._blank = self._blank - {span} if any(data) else self._blank | {span}
        return {p.name: data[2 * (p.offset - first) :][: 2 * p.size] for p in points}


async def _read_past_blanks(
    connection: Connection, number: int, span: range, tries: int = BLANK_READS
) -> bytes:
    """Only zeros are believed when they keep coming."""
    for _ in range(tries):
        if any(data := await connection.read(number, span.start, len(span))):
            break
    return data


async def _find_map(connection: Connection, number: int) -> int:
    """The address of the first model."""
    silence = None
    for base in BASE_ADDRESSES:
        try:
            if await _read_past_blanks(connection, number, range(base, base + 2)) == MARKER:
                return base + 2
        except RefusedError:
            continue
        except DeviceError as error:  # some devices ignore a read outside their map
            silence = silence or error
    raise silence or DeviceError(
        f"{connection.name} unit {number} has no SunSpec map at 40000, 0 or 50000. "
        "Check the unit number, and that SunSpec is switched on in the device"
    )


def _by_model(names: Iterable[str]) -> dict[int, list[str]]:
    grouped: dict[int, list[str]] = {}
    for name in dict.fromkeys(names):
        model, _, point = name.partition(".")
        grouped.setdefault(int(model), []).append(point)
    return grouped


def _adjacent_runs(points: list[Point]) -> list[list[Point]]:
    runs: list[list[Point]] = []
    for point in sorted(points, key=lambda point: point.offset):
        if runs and runs[-1][-1].offset + runs[-1][-1].size == point.offset:
            runs[-1].append(point)
        else:
            runs.append([point])
    return runs
