"""Who takes part in a cycle, and the plan that each of them is sent."""

import math
from collections.abc import Iterable, Mapping

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.probing.capability import Capability
from orchestrator.probing.design.plan import Plan, Schedule, Setpoint
from orchestrator.probing.design.timing import awaited_responses_s, responses_of, settles_within
from orchestrator.protocol import messages
from orchestrator.service.agents.roster import Presence
from orchestrator.service.report import Interval, Participant

SAMPLE_SHARE = 0.6
"""How far into the settled part of a slot the sample falls."""
CLOCK_SHARE = 0.15
"""The clock error allowed, as a share of the same: two agents erring apart still share a state."""
LEAST_SETTLED_SHARE = 0.25
"""The settled part against the response time, which the planner guarantees."""
PROBE_SHARE = 0.35
"""The most of the lead that `slots: auto` may fill."""


def response_s(devices: Iterable[Meter], slot_s: float = math.inf) -> float:
    """That of the slowest device; with `slot_s`, the slowest that settles within such a slot."""
    responses_s = responses_of(devices, {}).values()
    return max((s for s in responses_s if settles_within(slot_s, s)), default=0.0)


def clock_tolerance_s(campaign: Campaign) -> float:
    responses_s = responses_of(campaign.devices, {})
    slowest_s = max(awaited_responses_s(campaign.devices, responses_s, campaign.slot_s), default=0)
    settled_s = max(campaign.slot_s - slowest_s, LEAST_SETTLED_SHARE * slowest_s)
    return campaign.max_clock_error_s or CLOCK_SHARE * settled_s


def participant_for(
    device: Meter, presence: Presence | None, tolerance_s: float, by: float
) -> Participant:
    """The most that a device can do in a probe that starts at `by` or later."""
    absent = Participant(id=device.id, bus=device.bus, role="absent", problem="offline")
    if presence is None:
        return absent
    clock, status = presence.clock, presence.status
    role, problem = "measuring", None
    keeps_time = isinstance(device, Inverter) or not device.scada
    if keeps_time and clock.error_s > tolerance_s:
        role = "absent"
        problem = (
            f"it was left out, as its clock is known to {clock.error_s:.3f} s, and "
            f"{tolerance_s:.3f} s is needed; lengthen slot_s, or speed up its network"
        )
    elif isinstance(device, Inverter):
        if status.capability is None:
            problem = f"it only measures: {status.problem or 'its agent is set up as a meter'}"
        elif presence.ready_at > by:
            problem = f"it only measures: it rests for another {status.ready_in_s:.0f} s"
        else:
            role = "probing"
    clocks = {"clock_offset_s": clock.offset_s, "clock_error_s": clock.error_s}
    return absent.model_copy(update={"role": role, "problem": problem} | clocks)


def capabilities(
    campaign: Campaign, agents: Mapping[str, Participant], present: Mapping[str, Presence]
) -> dict[str, Capability]:
    return {
        inverter.id: _capability(campaign, inverter, present[inverter.id].status)
        for inverter in campaign.inverters
        if agents[inverter.id].role == "probing"
    }


def _capability(campaign: Campaign, inverter: Inverter, status: messages.Status) -> Capability:
    told = status.capability
    assert told
    discharge_kwh = charge_kwh = math.inf
    if inverter.kwh is not None and told.state_of_charge is not None:
        discharge_kwh = inverter.kwh * told.state_of_charge
        charge_kwh = inverter.kwh - discharge_kwh
    reads_all = len(status.voltages_pu) == len(campaign.phases_of(inverter))
    return Capability(
        **told.model_dump(exclude={"nominal", "state_of_charge"}),
        **told.nominal.model_dump(),
        discharge_kwh=discharge_kwh,
        charge_kwh=charge_kwh,
        u_pu=status.voltages_pu if reads_all else (),
    )


def fitted_to_lead(campaign: Campaign) -> Campaign:
    """Keep `slots: auto` to what a short lead has room for, and to what a plan can carry."""
    if campaign.slots != "auto":
        return campaign
    room_s = max(PROBE_SHARE * campaign.effective_lead_s, 2 * campaign.slot_s)
    interval_s = min(campaign.limits.interval_s, room_s, messages.MAX_SLOTS * campaign.slot_s)
    limits = campaign.limits.model_copy(update={"interval_s": interval_s})
    return campaign.model_copy(update={"limits": limits})


def plans(
    plan: Plan, interval: Interval, present: Mapping[str, Presence], *, cycle_id: str, epoch: int
) -> dict[str, messages.Plan]:
    """Each agent's message. One with no schedule only measures."""
    schedules = {schedule.id: schedule for schedule in plan.schedules}
    settled_s = plan.slot_s - interval.response_s

    def message(presence: Presence, schedule: Schedule | None) -> messages.Plan:
        return messages.Plan(
            cycle_id=cycle_id,
            epoch=epoch,
            boot_id=presence.status.boot_id,
            clock_zero_at=presence.clock.zero_at,
            start_at=interval.start_at.timestamp(),
            slots=plan.slots,
            slot_s=plan.slot_s,
            sample_after_s=interval.response_s + SAMPLE_SHARE * settled_s,
            setpoints=tuple(map(_setpoint, schedule.setpoints)) if schedule else (),
            nominal=_setpoint(schedule.nominal) if schedule else None,
        )

    return {agent: message(presence, schedules.get(agent)) for agent, presence in present.items()}


def _setpoint(planned: Setpoint) -> messages.Setpoint:
    return messages.Setpoint(p_kw=planned.p_kw, q_kvar=planned.q_kvar)
