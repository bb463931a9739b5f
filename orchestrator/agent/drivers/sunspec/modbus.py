"""One Modbus connection, opened on demand. Every failure becomes a `DeviceError`."""

import asyncio
import logging
import struct
from collections.abc import Awaitable, Callable

from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.der.points import cancellably
from orchestrator.agent.drivers.sunspec.settings import Address
from orchestrator.protocol.clock import monotonic

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # what matters reaches us as an exception

REFUSALS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
}
WRONG_FUNCTION = (1, 2)
"""What devices answer to function 16 where they want function 6."""
ASK_AGAIN = {
    5: "it is still working on an earlier request",
    6: "it is busy",
    10: "the gateway has no path to that unit. Check `unit`",
    11: "the gateway gets no answer from that unit. Check `unit`",
}
FIRST_RETRY_S = 0.02


class RefusedError(DeviceError):
    """The device answered with a Modbus exception that asking again will not change."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class Connection:
    """A Modbus connection. Units behind one address share it, as some devices accept only one."""

    def __init__(self, address: Address, timeout_s: float) -> None:
        self.name = address.serial_port or f"{address.host}:{address.port}"
        self._timeout_s = timeout_s
        self._address = address
        self._client: ModbusBaseClient | None = None

    async def read(self, unit: int, start: int, count: int) -> bytes:
        response = await self._request(
            f"a read at {start} of unit {unit}",
            lambda client: client.read_holding_registers(start, count=count, device_id=unit),
        )
        if len(response.registers) != count:
            raise DeviceError(f"{self.name} gave {len(response.registers)} of {count} registers")
        return struct.pack(f">{count}H", *response.registers)

    async def write(self, unit: int, start: int, data: bytes, what: str) -> None:
        """By function 16."""
        registers = list(struct.unpack(f">{len(data) // 2}H", data))
        await self._request(
            f"the write of {what}",
            lambda client: client.write_registers(start, registers, device_id=unit),
        )

    async def write_register(self, unit: int, address: int, data: bytes, what: str) -> None:
        """By function 6."""
        await self._request(
            f"the write of {what}",
            lambda client: client.write_register(address, int.from_bytes(data), device_id=unit),
        )

    def set_timeout(self, timeout_s: float) -> None:
        if timeout_s != self._timeout_s:
            self._timeout_s = timeout_s
            self.close()

    def close(self) -> None:
        if self._client:
            self._client.close()
            self._client = None

    async def _request(
        self, what: str, send: Callable[[ModbusBaseClient], Awaitable[ModbusPDU]]
    ) -> ModbusPDU:
        deadline_s, pause_s = monotonic() + self._timeout_s, FIRST_RETRY_S
        while (response := await self._exchange(what, send)).isError():
            code = response.exception_code
            if code not in ASK_AGAIN:
                cause = REFUSALS.get(code, f"exception {code}")
                raise RefusedError(f"{self.name} refused {what}: {cause}", code)
            if monotonic() + pause_s > deadline_s:
                raise DeviceError(f"{self.name} kept putting off {what}: {ASK_AGAIN[code]}")
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, self._timeout_s / 8)
        return response

    async def _exchange(
        self, what: str, send: Callable[[ModbusBaseClient], Awaitable[ModbusPDU]]
    ) -> ModbusPDU:
        try:
            client = await cancellably(self._connected())
            return await cancellably(send(client))
        except (ModbusException, OSError) as error:
            self.close()  # or its late answer could be taken for the next request's
            raise DeviceError(
                f"{self.name} did not answer {what} in {self._timeout_s:g} s"
            ) from error

    async def _connected(self) -> ModbusBaseClient:
        if self._client is None or not self._client.connected:
            self.close()
            self._client = self._new_client()
            if not await self._client.connect():
                raise DeviceError(f"cannot connect to {self.name}. Check it, and that Modbus is on")
        return self._client

    def _new_client(self) -> ModbusBaseClient:
        address = self._address
        if address.serial_port:
            return AsyncModbusSerialClient(
                address.serial_port,
                baudrate=address.baud,
                parity=address.parity,
                stopbits=address.stop_bits,
                timeout=self._timeout_s,
                retries=0,
                reconnect_delay=0,
            )
        assert address.host and address.port
        return AsyncModbusTcpClient(
            address.host, port=address.port, timeout=self._timeout_s, retries=0, reconnect_delay=0
        )
