"""Devices with no physics, which keep a true record of what was done to them."""

import asyncio
from dataclasses import dataclass

from orchestrator.agent.driver import DeviceError
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.messages import Capability, PhaseValues, Setpoint

KVA = 100.0
CALL_S = 0.005


@dataclass(frozen=True)
class Change:
    at_s: float
    setpoint: Setpoint | None
    slot: int | None = None


class RecordingMeter:
    """Its reading of p is the true time of the reading, so that a test can tell when that was."""

    def __init__(self):
        self.u_pu = 1.0
        self.read_s = CALL_S
        self.readable = True

    async def measure(self):
        await asyncio.sleep(self.read_s)
        if not self.readable:
            raise DeviceError("no answer")
        return [PhaseValues(phase="", u_pu=self.u_pu, theta_deg=0, p_kw=monotonic(), q_kvar=0)]


class RecordingInverter(RecordingMeter):
    def __init__(self, *, has_timer=True):
        super().__init__()
        self.has_timer = has_timer
        self.write_s = CALL_S
        self.restorable = True
        self.nominal = Setpoint(p_kw=0, q_kvar=0)
        self.changes = []
        self._timer = None

    @property
    def at_nominal(self):
        return not self.changes or self.changes[-1].setpoint is None

    @property
    def steps(self):
        return [change for change in self.changes if change.setpoint]

    async def capability(self):
        box = {"p_min_kw": -KVA, "p_max_kw": KVA, "q_min_kvar": -KVA, "q_max_kvar": KVA}
        return Capability(kva=KVA, nominal=self.nominal, **box)

    async def apply(self, setpoint, *, slot, revert_after_s):
        revert_s = monotonic() + revert_after_s
        await asyncio.sleep(self.write_s)
        self.changes.append(Change(monotonic(), setpoint, slot))
        if self._timer:
            self._timer.cancel()
        if self.has_timer:
            self._timer = asyncio.get_running_loop().call_at(revert_s, self._revert)

    async def restore(self):
        await asyncio.sleep(CALL_S)
        if not self.restorable:
            raise DeviceError("no answer")
        self._revert()

    def _revert(self):
        if not self.at_nominal:
            self.changes.append(Change(monotonic(), None))
