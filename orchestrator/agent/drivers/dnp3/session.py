"""One master's session with one outstation, opened on demand. Every failure is a `DeviceError`.

It reads static values only. Events, the clock and the restart bit belong to the utility's own
master, and are left alone.
"""

import logging
import math
import struct
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from dnp3.application import builder
from dnp3.application.fragment import ObjectBlock, RequestFragment
from dnp3.application.qualifiers import ObjectHeader
from dnp3.core.enums import CommandStatus, ControlCode
from dnp3.core.flags import IIN
from dnp3.master import DefaultSOEHandler, Master, MasterConfig, MasterTcpRunner
from dnp3.master.handler import ResponseInfo
from dnp3.master.tcp_runner import LinkError, MasterRunnerError
from dnp3.transport_io.channel import ChannelError

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.der.points import cancellably
from orchestrator.agent.drivers.dnp3.point_map import Group
from orchestrator.protocol.clock import monotonic

logging.getLogger("dnp3").setLevel(logging.CRITICAL)  # what matters reaches us as an exception

ALL_OBJECTS, RANGE_16, INDEXED_16 = 0x06, 0x01, 0x28
"""Qualifiers."""
RELAY_COMMAND, ANALOG_COMMAND = 12, 41
"""Groups."""
INT_32, FLOAT_32 = 1, 3
"""Variations of an analog command."""
ONLINE, QUALITY_BITS = 0x01, 0x7F
"""Any other flag says restarted, lost, forced, chattering, over range or out of calibration."""
REQUEST_ERRORS = IIN.NO_FUNC_CODE_SUPPORT | IIN.OBJECT_UNKNOWN | IIN.PARAMETER_ERROR
LISTING_TIMEOUTS = 5
IDLE_S = 30.0
"""A connection unused for this long is not trusted: a firewall may have dropped it unsaid."""
REMEDIES = {
    CommandStatus.LOCAL: "It is under local control",
    CommandStatus.NO_SELECT: "Set `select_before_operate`",
    CommandStatus.NOT_SUPPORTED: "Check the map, and `select_before_operate`",
    CommandStatus.NOT_AUTHORIZED: "Allow `master_address` to control it",
}

Values = dict[tuple[Group, int], float | None]
"""None where the point's flags disown its value."""
Build = Callable[[tuple[ObjectBlock, ...], int], RequestFragment]


@dataclass
class _Master(Master):
    """Keeps what answers the present request, which the library only hands to callbacks."""

    values: Values = field(default_factory=dict)
    last_answer: bytes = b""

    def process_response(self, data: bytes) -> ResponseInfo | None:
        self.handler = handler = DefaultSOEHandler()
        info = super().process_response(data)
        if info is None or info.is_unsolicited:  # events tell of the past
            return info
        self.last_answer = data
        for group, points in (
            (Group.BINARY_INPUT, handler.binary_inputs),
            (Group.BINARY_OUTPUT, handler.binary_outputs),
            (Group.ANALOG_INPUT, handler.analog_inputs),
            (Group.ANALOG_OUTPUT, handler.analog_outputs),
        ):
            for index, point in points.items():
                is_good = point.quality & QUALITY_BITS == ONLINE and math.isfinite(point.value)
                self.values[group, index] = float(point.value) if is_good else None
        return info


class Session:
    """A DNP3 master's TCP connection to one outstation."""

    def __init__(
        self, host: str, port: int, address: int, master_address: int, timeout_s: float
    ) -> None:
        self.name = f"{host}:{port} outstation {address}"
        self._timeout_s = timeout_s
        self._used_s = monotonic()
        self._master = _Master(MasterConfig(address=master_address, outstation_address=address))
        self._runner = MasterTcpRunner(self._master, host, port)

    async def read_all(self, groups: Iterable[Group]) -> Values:
        """A group at a time, since an outstation may refuse a request for one that it lacks."""
        values: Values = {}
        for group in groups:
            block = ObjectBlock(ObjectHeader(group, 0, ALL_OBJECTS))
            values |= await self._read([block], LISTING_TIMEOUTS * self._timeout_s)
        return values

    async def read(self, spans: Iterable[tuple[Group, int, range]]) -> Values:
        """Indexes by group and variation, in one request."""
        blocks = [
            ObjectBlock(ObjectHeader(group, variation, RANGE_16), struct.pack("<2H", x[0], x[-1]))
            for group, variation, x in spans
        ]
        return await self._read(blocks, self._timeout_s) if blocks else {}

    async def latch(self, index: int, *, on: bool, select: bool) -> None:
        code = ControlCode.LATCH_ON if on else ControlCode.LATCH_OFF
        command = struct.pack("<2B2I", int(code), 1, 0, 0)  # once, with no pulse times
        await self._operate(f"BO{index} = {on:d}", RELAY_COMMAND, 1, index, command, select=select)

    async def set_analog(self, index: int, value: float, *, floating: bool, select: bool) -> None:
        what = f"AO{index} = {value:g}"
        try:
            command = struct.pack("<f", value) if floating else struct.pack("<i", round(value))
        except (struct.error, OverflowError):
            raise DeviceError(f"{what} does not fit in 32 bits. Check its `scale`") from None
        variation = FLOAT_32 if floating else INT_32
        await self._operate(what, ANALOG_COMMAND, variation, index, command, select=select)

    async def close(self) -> None:
        with suppress(ChannelError, OSError):
            await self._runner.close()

    async def _read(self, blocks: Sequence[ObjectBlock], timeout_s: float) -> Values:
        await self._request("a read", builder.build_read_request, blocks, timeout_s)
        return self._master.values

    async def _operate(
        self, what: str, group: int, variation: int, index: int, command: bytes, *, select: bool
    ) -> None:
        """One point a request. The answer echoes it, with a status in its last byte."""
        data = struct.pack("<2H", 1, index) + command
        block = ObjectBlock(ObjectHeader(group, variation, INDEXED_16), data + b"\0")
        two_pass = builder.build_select_request, builder.build_operate_request
        for build in two_pass if select else (builder.build_direct_operate_request,):
            indications = await self._request(what, build, [block], self._timeout_s)
            answer = self._master.last_answer
            is_echo = answer[:-1].endswith(data)
            status = answer[-1] if is_echo else CommandStatus.NOT_SUPPORTED
            if status != CommandStatus.SUCCESS or indications & REQUEST_ERRORS:
                raise DeviceError(f"{self.name} refused {what}: {_explained(status)}")

    async def _request(
        self, what: str, build: Build, blocks: Sequence[ObjectBlock], timeout_s: float
    ) -> IIN:
        """Outstations hang up on a quiet master, so an old connection gets a second chance."""
        master, runner = self._master, self._runner
        runner.response_timeout = timeout_s
        if monotonic() - self._used_s > IDLE_S:
            await self.close()
        self._used_s = monotonic()
        while True:
            was_open, master.values = runner.is_open, {}
            try:
                if not was_open:
                    await self._connect()
                request = build(tuple(blocks), master.next_request_sequence())
                return (await cancellably(runner.request(request)))[-1].iin
            except (MasterRunnerError, ChannelError, OSError) as error:
                await self.close()
                if not (was_open and isinstance(error, LinkError)):
                    raise DeviceError(
                        f"{self.name} did not answer {what} in {timeout_s:g} s. "
                        "Check `address` and `master_address`"
                    ) from error

    async def _connect(self) -> None:
        await self.close()
        try:
            await cancellably(self._runner.open())
        except (MasterRunnerError, ChannelError, OSError) as error:
            raise DeviceError(
                f"cannot connect to {self.name}. Check it, and that DNP3 is on"
            ) from error


def _explained(status: int) -> str:
    known = next((x for x in CommandStatus if x == status and x != CommandStatus.SUCCESS), None)
    if known is None:
        return f"status {status}" if status else "it reports an error in the request"
    return ". ".join(filter(None, (known.name.lower().replace("_", " "), REMEDIES.get(known))))
