"""A phasor data concentrator with one IEEE C37.118.2 stream for each device that reads an angle."""

import asyncio
import math
import struct
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.pmu import frames
from orchestrator.agent.drivers.pmu.frames import Command, Frame, Kind
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Meter
from orchestrator.errors import InputError
from orchestrator.protocol.embedded import LOOPBACK
from simulators.live import LivePlant

NOMINAL_V = 7200.0
FRAMES_PER_S = 30
TIME_BASE = 1_000_000
OFF_NOMINAL_HZ = 0.02
"""As on a real grid, so every angle turns, and only a difference of two means anything."""
REFERENCE_CHANNEL = "VREF"
REFERENCE_IDCODE = 60000
FORMAT = frames.POLAR | frames.FLOAT_PHASORS | frames.FLOAT_FREQUENCY
MAX_BACKLOG_BYTES = 1 << 16


def idcodes(campaign: Campaign) -> dict[str, int]:
    """Devices count from 1: inverters in campaign order, then meters."""
    numbered = enumerate(campaign.devices, start=1)
    return {device.id: number for number, device in numbered if campaign.reads_angle(device)}


def channel_name(phase: str) -> str:
    return f"V{phase.upper() or 1}"


class _Stream:
    """Two stations: the device's, and a reference at the angle that the feeder file calls zero."""

    def __init__(self, live: LivePlant, device: Meter, idcode: int) -> None:
        self._live = live
        self._device = device
        self._idcode = idcode

    def config(self) -> bytes:
        channels = [
            channel_name(phase) for phase in self._live.plant.sensors[self._device.id].phases
        ]
        own = _station(self._device.id, self._idcode, channels)
        reference = _station("REFERENCE", REFERENCE_IDCODE, [REFERENCE_CHANNEL])
        body = struct.pack(">IH", TIME_BASE, 2) + own + reference + FRAMES_PER_S.to_bytes(2)
        return Frame(Kind.CONFIG_2, self._idcode, int(time.time()), 0, body).encode()

    async def send_data(self, writer: asyncio.StreamWriter) -> None:
        while not writer.is_closing():
            number = math.floor(time.time() * FRAMES_PER_S) + 1
            await asyncio.sleep(number / FRAMES_PER_S - time.time())
            if (
                not writer.is_closing()
                and writer.transport.get_write_buffer_size() < MAX_BACKLOG_BYTES
            ):
                writer.write(self._data(number))

    def _data(self, number: int) -> bytes:
        turned = math.tau * (OFF_NOMINAL_HZ * number / FRAMES_PER_S % 1)
        phasors = [
            (x.u_pu or 0.0, turned + math.radians(x.theta_deg or 0.0))
            for x in self._live.measure(self._device.id)
        ]
        second, within = divmod(number, FRAMES_PER_S)
        body = _values(phasors) + _values([(1.0, turned)])
        fraction = round(within * TIME_BASE / FRAMES_PER_S)
        return Frame(Kind.DATA, self._idcode, second, fraction, body).encode()


@asynccontextmanager
async def serve_pmu(live: LivePlant, port: int) -> AsyncIterator[int]:
    """Gives the port, which is a free one if `port` is 0."""
    numbers = idcodes(live.campaign)
    streams = {
        numbers[device.id]: _Stream(live, device, numbers[device.id])
        for device in live.campaign.devices
        if device.id in numbers
    }
    clients: set[asyncio.StreamWriter] = set()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clients.add(writer)
        with suppress(OSError, asyncio.IncompleteReadError, DeviceError, asyncio.CancelledError):
            await _obey_commands(streams, reader, writer)
        clients.discard(writer)
        writer.close()

    try:
        server = await asyncio.start_server(serve, LOOPBACK, port)
    except OSError:
        raise InputError(f"Cannot listen on {LOOPBACK}:{port}. Choose another PMU port.") from None
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for writer in clients:
            writer.close()


async def _obey_commands(
    streams: dict[int, _Stream], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    sender: asyncio.Task[None] | None = None
    try:
        while stream := streams.get((frame := await frames.read_frame(reader)).idcode):
            command = int.from_bytes(frame.body[:2]) if frame.kind == Kind.COMMAND else None
            if command == Command.SEND_CONFIG_2:
                writer.write(stream.config())
            if sender and command in (Command.START, Command.STOP):
                sender.cancel()
            if command == Command.START:
                sender = asyncio.create_task(stream.send_data(writer))
    finally:
        if sender:
            sender.cancel()


def _station(name: str, idcode: int, channels: Sequence[str]) -> bytes:
    counts = struct.pack(">5H", idcode, FORMAT, len(channels), 0, 0)
    units = bytes(4 * len(channels))  # voltages, whose scale floating-point values ignore
    at_60_hz_unchanged = bytes(4)
    return _name(name) + counts + b"".join(map(_name, channels)) + units + at_60_hz_unchanged


def _name(name: str) -> bytes:
    return name.encode()[: frames.NAME_BYTES].ljust(frames.NAME_BYTES)


def _values(phasors: Sequence[tuple[float, float]]) -> bytes:
    polar = (struct.pack(">2f", NOMINAL_V * u, math.remainder(rad, math.tau)) for u, rad in phasors)
    return bytes(2) + b"".join(polar) + struct.pack(">2f", 60 + OFF_NOMINAL_HZ, 0)
