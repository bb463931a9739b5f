"""One stream of a PMU or data concentrator, kept open, with its latest frames."""

import asyncio
import math
import time
from collections import deque

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.pmu import frames
from orchestrator.agent.drivers.pmu.frames import Command, Frame, Kind, Phasors
from orchestrator.protocol.clock import monotonic

SILENCE_S = 5.0
RETRY_S = 1.0
KEPT_FRAMES = 120


class Stream:
    """A C37.118.2 connection, with its latest data frames."""

    def __init__(self, host: str, port: int, idcode: int) -> None:
        self.name = f"PMU {host}:{port} (idcode {idcode})"
        self._problem = "it has sent no data yet"
        self._host, self._port, self._idcode = host, port, idcode
        self._frames: deque[tuple[float, Phasors]] = deque(maxlen=KEPT_FRAMES)

    def recent(self, max_age_s: float) -> dict[int, Phasors]:
        """The frames that were measured lately, by their time stamps. There is at least one.

        A concentrator may hold frames for seconds, so a recent arrival alone proves nothing.
        """
        arrived = [frame for at_s, frame in self._frames if at_s >= monotonic() - max_age_s]
        if not arrived:
            raise DeviceError(f"{self.name}: {self._problem}")
        now_s = time.time()
        if fresh := {x.time_ms: x for x in arrived if abs(now_s - x.time_ms / 1000) <= max_age_s}:
            return fresh
        age_s = now_s - arrived[-1].time_ms / 1000
        raise DeviceError(
            f"{self.name}: its time stamps are {'behind' if age_s > 0 else 'ahead of'} this "
            f"gateway's clock by more than `max_age_s`, up to {math.ceil(abs(age_s))} s. Check the "
            "gateway's time source, and how long any concentrator waits"
        )

    async def run(self) -> None:
        """Receive until cancelled, connecting again after any failure."""
        while True:
            try:
                await self._receive()
            except (TimeoutError, asyncio.IncompleteReadError):
                self._problem = "it is silent or hung up. Check `idcode`"
            except (OSError, DeviceError) as error:
                self._problem = str(error)
            await asyncio.sleep(RETRY_S)

    async def _receive(self) -> None:
        async with asyncio.timeout(SILENCE_S) as silence:
            reader, writer = await asyncio.open_connection(self._host, self._port)
            try:
                writer.write(self._command(Command.SEND_CONFIG_2))
                config, was_changing = None, False
                while True:
                    frame = await frames.read_frame(reader)
                    if frame.kind == Kind.CONFIG_2:
                        config = frames.parse_config(frame)
                        writer.write(self._command(Command.START))
                    elif frame.kind == Kind.DATA and config:
                        phasors = frames.parse_data(frame, config)
                        if was_changing and not phasors.config_is_changing:  # it has taken effect
                            config = None
                            writer.write(self._command(Command.SEND_CONFIG_2))
                        else:
                            self._frames.append((monotonic(), phasors))
                            self._problem = "its frames are late"
                            silence.reschedule(monotonic() + SILENCE_S)
                        was_changing = phasors.config_is_changing
            finally:
                writer.close()

    def _command(self, command: Command) -> bytes:
        return Frame(Kind.COMMAND, self._idcode, int(time.time()), 0, command.to_bytes(2)).encode()
