"""A simulated meter as an outstation, with the system meter's points of IEEE 1815.2."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any

from dnp3.application.fragment import ResponseFragment
from dnp3.core.enums import FunctionCode
from dnp3.database import AnalogInputConfig, BinaryInputConfig, EventClass
from dnp3.outstation import DefaultCommandHandler, Outstation, OutstationConfig, OutstationTcpRunner
from dnp3.outstation.peer import PeerId

from orchestrator.campaign.sections.devices import Meter
from orchestrator.errors import InputError
from orchestrator.logs import get_logger
from orchestrator.protocol.embedded import LOOPBACK
from orchestrator.protocol.messages import PhaseValues
from simulators.devices.bench import terminal_count
from simulators.live import LivePlant

ADDRESS = 10
NOMINAL_V = 7200.0
"""From phase to neutral, at 1 pu."""
SYSTEM_METER = 537
"""The index of its active power. Every meter's other points lie at the same distances from that."""
REACTIVE_OFFSET, VOLTAGE_OFFSET = 4, 10


class _Outstation(Outstation):
    before_read: Callable[[], None]

    def process_request(self, data: bytes, *, peer: PeerId | None = None) -> list[ResponseFragment]:
        if data[1:2] == bytes([FunctionCode.READ]):
            self.before_read()
        return super().process_request(data, peer=peer)


class MeterStation(DefaultCommandHandler):
    """A meter's outstation, which refuses every command."""

    driver = "dnp3"

    def __init__(self, live: LivePlant, device: Meter) -> None:
        self.live = live
        self.device = device
        self._terminals = terminal_count(live, device)
        config = OutstationConfig(address=ADDRESS, time_sync_required=False)
        self._outstation = _Outstation(config, handler=self)
        self._outstation.before_read = self.refresh

    def device_keys(self) -> dict[str, Any]:
        return {"address": ADDRESS, "nominal_v": NOMINAL_V}

    def refresh(self) -> None:
        """Bring the inputs up to date."""
        self.put_meter(SYSTEM_METER, self.live.measure(self.device.id))

    def put_meter(self, first: int, phases: Sequence[PhaseValues]) -> None:
        """A balanced feeder's one figure is shared equally among three terminals."""
        sharing = self._terminals // len(phases)
        watts = [1000 * (x.p_kw or 0) / sharing for x in phases] * sharing
        vars_ = [1000 * (x.q_kvar or 0) / sharing for x in phases] * sharing
        decivolts = [10 * NOMINAL_V * (x.u_pu or 0) for x in phases] * sharing
        self.put_analogs(dict(enumerate([sum(watts), *watts], first)))
        self.put_analogs(dict(enumerate([sum(vars_), *vars_], first + REACTIVE_OFFSET)))
        self.put_analogs({first + VOLTAGE_OFFSET + 2 * n: x for n, x in enumerate(decivolts)})

    def put_analogs(self, values: Mapping[int, float]) -> None:
        database = self._outstation.database
        for index, value in values.items():
            if database.get_analog_input(index) is None:
                database.add_analog_input(index, AnalogInputConfig(event_class=EventClass.NONE))
            database.update_analog_input(index, round(value))

    def put_binaries(self, values: Mapping[int, bool]) -> None:
        database = self._outstation.database
        for index, value in values.items():
            if database.get_binary_input(index) is None:
                database.add_binary_input(index, BinaryInputConfig(event_class=EventClass.NONE))
            database.update_binary_input(index, value)

    @asynccontextmanager
    async def serving(self, port: int) -> AsyncIterator[int]:
        runner = OutstationTcpRunner(self._outstation, LOOPBACK, port)
        running = asyncio.create_task(runner.run())
        try:
            while not (runner.is_running or running.done()):
                await asyncio.wait([running], timeout=0.005)
            if running.done() or runner.local_address is None:
                raise InputError(
                    f"Cannot listen on {LOOPBACK}:{port}. Choose another first port."
                ) from running.exception()
            port = runner.local_address[1]
            log = get_logger(feeder=self.live.campaign.name, agent=self.device.id)
            log.info("dnp3_listening", port=port, address=ADDRESS)
            yield port
        finally:
            running.cancel()
            await runner.stop()
            await asyncio.wait([running])
