"""A SunSpec register map, held in pysunspec2's models and served by pymodbus."""

import asyncio
import struct
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager
from typing import Any, cast

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from sunspec2.device import Model

from orchestrator.errors import InputError
from orchestrator.protocol.embedded import LOOPBACK

MARKER = b"SunS"
END = b"\xff\xff\x00\x00"


class RegisterMap:
    """A device's SunSpec registers.

    Points that `models` leaves out read as "not implemented", and refuse a write. A model goes by
    its ID, or by its `key` where the map has it twice.
    """

    def __init__(self, models: Iterable[Mapping[str, Any]], base: int = 40000) -> None:
        self.base = base
        self.models: dict[int, Any] = {}
        address = base + len(MARKER) // 2
        for values in self.adapt([dict(values) for values in models]):
            key = values.pop("key", values["ID"])
            self.models[key] = model = Model(values["ID"], model_addr=address, data=values)
            address += model.len
        self._size = address + len(END) // 2 - base

    def adapt(self, models: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """The models that are really served."""
        return models

    def get(self, model: int, name: str) -> Any:
        """The scaled value, if there is one."""
        return self.models[model].points[name].cvalue if model in self.models else None

    def put(self, model: int, name: str, value: float | None) -> None:
        """A value that its register cannot hold reads as "not implemented"."""
        point = self.models[model].points[name]
        point.set_value(value, computed=value is not None)
        try:
            point.info.to_data(point.value or 0, 2 * point.len)
        except struct.error:
            point.set_value(None)

    def before_read(self, model: int) -> None:
        """Bring a model's points up to date."""

    def encode(self, model: int) -> bytes:
        return bytes(self.models[model].get_mb())

    def after_write(self, model: int, names: set[str]) -> None:
        """Act on points that a client has written."""

    def accepts(self, point: Any, raw: int) -> bool:
        symbols = point.pdef.get("symbols")
        if point.pdef["type"] == "enum16" and symbols:
            return raw in [symbol["value"] for symbol in symbols]
        return bool(point.info.is_impl(raw))

    def as_unit(self, number: int = 1) -> SimDevice:
        registers = SimData(self.base, count=self._size, values=0, datatype=DataType.REGISTERS)
        return SimDevice(id=number, simdata=[registers], action=self._access)

    async def _access(
        self,
        function: int,
        start: int,
        address: int,
        count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        if written:
            return self.write(function, address, struct.pack(f">{count}H", *written))
        parts = {self.base: MARKER, self.base + self._size - len(END) // 2: END}
        for key, model in self._overlapping(address, count):
            self.before_read(key)
            parts[model.model_addr] = self.encode(key)
        for first, data in parts.items():
            size = len(data) // 2
            registers[first - start : first - start + size] = struct.unpack(f">{size}H", data)
        return None

    def points_at(self, address: int, data: bytes) -> list[tuple[Any, bytes]]:
        """The points that begin within a write, each with its part of it."""
        count = len(data) // 2
        return [
            (point, data[2 * offset : 2 * (offset + point.len)])
            for _, model in self._overlapping(address, count)
            for point in model.points.values()
            if 0 <= (offset := model.model_addr + point.offset - address) < count
        ]

    def write(self, function: int, address: int, data: bytes) -> ExcCodes | None:
        writes = self.points_at(address, data)
        whole_points = sum(point.len for point, _ in writes) == len(data) // 2
        if not whole_points or not all(_is_writable(point, own) for point, own in writes):
            return ExcCodes.ILLEGAL_ADDRESS
        if not all(self.accepts(point, point.info.data_to(own)) for point, own in writes):
            return ExcCodes.ILLEGAL_VALUE
        for point, own in writes:
            point.set_mb(own)
        self.after_write(writes[0][0].model.model_id, {point.pdef["name"] for point, _ in writes})
        return None

    def _overlapping(self, address: int, count: int) -> Iterator[tuple[int, Any]]:
        for key, model in self.models.items():
            if address - model.len < model.model_addr < address + count:
                yield key, model


def _is_writable(point: Any, data: bytes) -> bool:
    is_whole = len(data) == 2 * point.len
    return is_whole and point.pdef.get("access") == "RW" and point.value is not None


@asynccontextmanager
async def serve_modbus(units: list[SimDevice], port: int) -> AsyncIterator[int]:
    """Gives the port, which is a free one if `port` is 0."""
    server = ModbusTcpServer(units, address=(LOOPBACK, port))
    if not await server.listen():
        raise InputError(f"Cannot listen on {LOOPBACK}:{port}. Choose another first port.")
    try:
        yield cast(asyncio.Server, server.transport).sockets[0].getsockname()[1]
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]
