"""The drivers through which real agents, in this process, reach the live plant."""

import asyncio

from orchestrator.agent.limits import AgentLimits
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.protocol.messages import Capability, PhaseValues, Setpoint
from simulators.devices.inverter import NOMINAL, Command
from simulators.live import LivePlant

GUARD_ROOM_PU = 0.1


class SimulatedMeterDriver:
    def __init__(self, live: LivePlant, device_id: str) -> None:
        self._live = live
        self._id = device_id

    async def measure(self) -> list[PhaseValues]:
        return self._live.measure(self._id)


class SimulatedInverterDriver(SimulatedMeterDriver):
    """A driver and its device in one, so that the revert timer outlives a crash of the agent."""

    _revert_timer: asyncio.TimerHandle | None = None

    async def capability(self) -> Capability:
        self._live.catch_up()
        return self._live.inverters[self._id].capability()

    async def apply(self, setpoint: Setpoint, *, slot: int, revert_after_s: float) -> None:
        if self._revert_timer:
            self._revert_timer.cancel()
        self._revert_timer = asyncio.get_running_loop().call_later(revert_after_s, self._revert)
        self._live.command(self._id, Command(setpoint.p_kw, setpoint.q_kvar), slot)

    async def restore(self) -> None:
        self._revert()

    def _revert(self) -> None:
        if self._revert_timer:
            self._revert_timer.cancel()
            self._revert_timer = None
            self._live.command(self._id, NOMINAL)


def driver_for(live: LivePlant, device: Meter) -> SimulatedMeterDriver:
    kind = SimulatedInverterDriver if isinstance(device, Inverter) else SimulatedMeterDriver
    return kind(live, device.id)


def limits_for(live: LivePlant, device: Meter) -> AgentLimits:
    """As a site would be set up: the voltage guard leaves room around its usual voltage.

    Simulated devices need no rest, so that cycles can follow one another at once.
    """
    campaign, usual = live.campaign, AgentLimits()
    asked_s = campaign.slot_s * campaign.slots if campaign.slots != "auto" else 0.0
    longest_s = max(usual.max_probe_s, campaign.limits.interval_s, asked_s)
    if not isinstance(device, Inverter):
        return AgentLimits(min_rest_s=0, max_probe_s=longest_s)
    voltages_pu = abs(live.plant.sensors[device.id].true_values(live.flow())[0])
    return AgentLimits(
        kva=device.kva,
        max_charge_kw=0 if device.kind == "pv" else None,
        u_min_pu=round(min(usual.u_min_pu, max(voltages_pu.min() - GUARD_ROOM_PU, 0.5)), 2),
        u_max_pu=round(max(usual.u_max_pu, voltages_pu.max() + GUARD_ROOM_PU), 2),
        min_rest_s=0,
        max_probe_s=longest_s,
    )
