"""One Modbus unit with a SunSpec map: discovery, and points read and written by name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.sunspec.modbus import Connection, RefusedError
from orchestrator.agent.drivers.sunspec.points import Point, points_of

BASE_ADDRESSES = (40000, 0, 50000)
MARKER = b"SunS"
END_OF_MAP = 0xFFFF
MAX_MODELS = 200
MAX_SCALE_EXPONENT = 10


@dataclass(frozen=True)
class Block:
    """Points that were read in one request, with their scale factors."""

    model: int
    data: Mapping[str, bytes]

    def __getitem__(self, name: str) -> float | None:
        """The scaled value, or None if it or its scale factor is not implemented."""
        raw, step = self._raw(name), self.step(name)
        return None if raw is None or step is None else raw * step

    def step(self, name: str) -> float | None:
        """What one count of a point is worth."""
        scale_factor = points_of(self.model)[name].scale_factor
        exponent = self._raw(scale_factor) if scale_factor else 0
        return None if exponent is None or abs(exponent) > MAX_SCALE_EXPONENT else 10.0**exponent

    def text(self, name: str) -> str:
        return self.data.get(name, b"").partition(b"\0")[0].decode(errors="replace").strip()

    def _raw(self, name: str) -> int | None:
        return points_of(self.model)[name].decode(self.data[name]) if name in self.data else None


class Unit:
    def __init__(self, connection: Connection, number: int, models: Mapping[int, range]) -> None:
        self.connection = connection
        self.number = number
        self.models = models
        """The registers of the first instance of each model."""
        self.name = f"{connection.name} unit {number}"

    @classmethod
    async def discover(cls, connection: Connection, number: int) -> Self:
        address = await _find_map(connection, number)
        models: dict[int, range] = {}
        for _ in range(MAX_MODELS):
            try:
                header = await connection.read(number, address, 2)
            except RefusedError:  # some maps just stop, or end with an ID and no length
                break
            model, length = int.from_bytes(header[:2]), int.from_bytes(header[2:]) + 2
            if model in (0, END_OF_MAP) or address + length >= END_OF_MAP:
                break
            models.setdefault(model, range(address, address + length))
            address += length
        return cls(connection, number, models)

    async def read(self, model: int, names: Iterable[str]) -> Block:
        """Points of a model that the device lacks, or that it cuts short, are not implemented."""
        known, registers = points_of(model), self.models.get(model, range(0))
        wanted = {name: known[name] for name in names}
        wanted |= {p.scale_factor: known[p.scale_factor] for p in wanted.values() if p.scale_factor}
        points = [point for point in wanted.values() if point.offset + point.size <= len(registers)]
        if not points:
            return Block(model, {})
        first = min(point.offset for point in points)
        end = max(point.offset + point.size for point in points)
        data = await self.connection.read(self.number, registers[first], end - first)
        return Block(model, {p.name: data[2 * (p.offset - first) :][: 2 * p.size] for p in points})

    async def read_each(self, points: Iterable[tuple[int, str]]) -> dict[int, Block]:
        """Points by model and name, in one request for each model."""
        names: dict[int, list[str]] = {}
        for model, name in points:
            names.setdefault(model, []).append(name)
        return {model: await self.read(model, names[model]) for model in names}

    async def write(self, scales: Block, values: Mapping[str, float]) -> None:
        """Write with the scale factors of a fresh read. Neighbours go in one request."""
        known = points_of(scales.model)
        for run in _adjacent_runs([known[name] for name in values]):
            data = b""
            for point in run:
                if (step := scales.step(point.name)) is None:
                    raise DeviceError(f"{self.name} has no scale factor for {point.name}")
                data += point.encode(round(values[point.name] / step))
            what = ", ".join(f"{point.name} = {values[point.name]:g}" for point in run)
            start = self.models[scales.model][run[0].offset]
            await self.connection.write(self.number, start, data, what)


async def _find_map(connection: Connection, number: int) -> int:
    """The address of the first model."""
    silence = None
    for base in BASE_ADDRESSES:
        try:
            if await connection.read(number, base, 2) == MARKER:
                return base + 2
        except RefusedError:
            continue
        except DeviceError as error:  # some devices ignore a read outside their map
            silence = silence or error
    raise silence or DeviceError(
        f"{connection.name} unit {number} has no SunSpec map at 40000, 0 or 50000. "
        "Check the unit number, and that SunSpec is switched on in the device"
    )


def _adjacent_runs(points: list[Point]) -> list[list[Point]]:
    runs: list[list[Point]] = []
    for point in sorted(points, key=lambda point: point.offset):
        if runs and runs[-1][-1].offset + runs[-1][-1].size == point.offset:
            runs[-1].append(point)
        else:
            runs.append([point])
    return runs
