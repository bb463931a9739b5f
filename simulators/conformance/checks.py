"""What an agent must do. Each check raises `Nonconformity` if it does not."""

import asyncio
import math
from collections.abc import Awaitable, Callable

from orchestrator.protocol import wire
from orchestrator.protocol.messages import (
    MAX_SLOTS,
    Abort,
    Capability,
    Commit,
    Plan,
    Refusal,
    Result,
    Setpoint,
    Stored,
)
from simulators.conformance.examiner import Examiner, Nonconformity, NotApplicable

LATENESS_SHARE = 0.3
"""Of a slot. The service drops a sample that is about this late."""
CLOCK_SLACK_S = 0.005
RESEND_TIMEOUTS = 5


async def answers_polls_on_a_steady_clock(exam: Examiner) -> None:
    first, early = await exam.poll()
    await asyncio.sleep(exam.terms.slot_s)
    second, late = await exam.poll()
    _require(first.boot_id == second.boot_id, "boot_id changed although the agent did not restart.")
    _require(first.received_s <= first.sent_s, "A status was sent before its poll was received.")
    gap_s = max(early.earliest_at, late.earliest_at) - min(early.latest_at, late.latest_at)
    _require(gap_s < CLOCK_SLACK_S, f"Its monotonic clock, in seconds, strayed by {gap_s:.3f} s.")


async def survives_malformed_messages(exam: Examiner) -> None:
    before, _ = await exam.poll()
    plan = wire.encode(await exam.plan(slot_s=123.25))
    for payload in (b"", b"\xff{", b"[]", b'{"kind": "plan"}', plan.replace(b"123.25", b"NaN")):
        exam.send(payload)
    exam.send(b" " * (wire.MAX_MESSAGE_BYTES + 1))
    after, _ = await exam.poll()
    _require(after.boot_id == before.boot_id, "A malformed message made the agent restart.")
    await exam.arm(await exam.plan())  # refused as overlapping if the NaN was taken


async def refuses_an_expired_plan(exam: Examiner) -> None:
    await _refused(exam, await exam.plan(start_at=exam.clock.now() - 1), "expired")


async def refuses_a_plan_for_an_earlier_run(exam: Examiner) -> None:
    await _refused(exam, await exam.plan(boot_id="an-earlier-run"), "restarted")


async def refuses_an_endless_plan(exam: Examiner) -> None:
    await _refused(exam, await exam.plan(slots=MAX_SLOTS, slot_s=3600.0), "too_long")


async def refuses_a_plan_over_its_rating(exam: Examiner) -> None:
    capability = (await exam.rested()).capability
    excess = Setpoint(p_kw=0, q_kvar=10 * capability.kva if capability else 1e6)
    # Far enough ahead to be called off, should the agent take it and not wait for a commit.
    plan = await exam.plan(setpoints=(excess, excess), start_at=exam.clock.now() + 300)
    await _refused(exam, plan, "over_rating")


async def refuses_an_overlapping_plan(exam: Examiner) -> None:
    start_at = exam.clock.now() + 4 * exam.terms.timeout_s
    await exam.arm(await exam.plan(start_at=start_at))
    await _refused(exam, await exam.plan(start_at=start_at), "overlapping")


async def refuses_a_deposed_service(exam: Examiner) -> None:
    await exam.arm(await exam.plan())
    exam.call_off()
    await _refused(exam, await exam.plan(epoch=exam.epoch - 1), "deposed")


async def does_nothing_without_a_commit(exam: Examiner) -> None:
    plan = await exam.plan()
    await exam.arm(plan)
    result = await exam.result_of(plan, plan.end_at - exam.clock.now() + exam.terms.timeout_s / 2)
    _require(not (result and (result.steps or result.samples)), "It ran a plan with no commit.")


async def samples_every_slot_on_time_and_only_once(exam: Examiner) -> None:
    plan = await exam.plan()
    await exam.arm(plan)  # `run` sends it again, as a service does when a verdict is lost
    result = await exam.run(plan)
    _require(not result.steps, "It stepped although the plan had no setpoints.")
    _require_samples_on_time(plan, result)
    later = exam.clock.now() + exam.terms.timeout_s
    await _refused(exam, plan.model_copy(update={"start_at": later}), "repeated")


async def keeps_a_result_until_it_is_stored(exam: Examiner) -> None:
    plan, timeout_s = await exam.plan(slots=1), exam.terms.timeout_s
    result = await exam.run(plan, confirm=False)
    first_at = exam.clock.now()
    again = await exam.result_of(plan, RESEND_TIMEOUTS * timeout_s)
    _require(again is not None, "A result that was not confirmed as stored was not sent again.")
    _require(again == result, "A result changed when it was sent again.")
    interval_s = exam.clock.now() - first_at
    exam.send(Stored(cycle_id=plan.cycle_id))
    await exam.poll()  # whatever was already on its way has now arrived
    exam.confirm_leftovers()
    still = await exam.result_of(plan, max(timeout_s, 2.5 * interval_s))
    _require(still is None, "A result was sent again after it was confirmed as stored.")


async def obeys_an_abort(exam: Examiner) -> None:
    await _abort_midway(exam, await exam.plan(slots=_slots_to_outlast_an_answer(exam)))


async def steps_on_time_and_returns_to_nominal(exam: Examiner) -> None:
    capability, change = await _room_to_step(exam)
    at_rest = await _net_injection(exam)
    setpoints = _moved(capability, change / 2), _moved(capability, change)
    plan = await exam.plan(setpoints=setpoints, nominal=capability.nominal)
    result = await exam.run(plan)
    slots = [step.slot for step in result.steps]
    _require(slots == [1, 2, None], f"Its steps were for slots {slots}, not 1, 2 and null.")
    _require_samples_on_time(plan, result)
    for index, step in enumerate(result.steps):
        _require_on_time(
            f"Step {index + 1}", step.began_at, plan.start_at + index * plan.slot_s, plan
        )
        settled = step.slot is None or step.ended_at <= result.samples[index].began_at
        _require(settled, f"Step {index + 1} was not over when its slot was sampled.")
    seen = _total(result) - at_rest
    followed = abs(seen - change) < abs(change) / 3
    _require(followed, f"Its net injection moved by {seen:.3g} kVA, not by {change:.3g}.")
    await _require_nominal(exam, at_rest, change)


async def returns_to_nominal_on_an_abort(exam: Examiner) -> None:
    capability, change = await _room_to_step(exam)
    at_rest, slots = await _net_injection(exam), _slots_to_outlast_an_answer(exam)
    setpoints = (_moved(capability, change),) * slots
    plan = await exam.plan(slots=slots, setpoints=setpoints, nominal=capability.nominal)
    await _abort_midway(exam, plan)
    await _require_nominal(exam, at_rest, change)


CHECKS: tuple[Callable[[Examiner], Awaitable[None]], ...] = (
    answers_polls_on_a_steady_clock,
    survives_malformed_messages,
    refuses_an_expired_plan,
    refuses_a_plan_for_an_earlier_run,
    refuses_an_endless_plan,
    refuses_a_plan_over_its_rating,
    refuses_an_overlapping_plan,
    refuses_a_deposed_service,
    does_nothing_without_a_commit,
    samples_every_slot_on_time_and_only_once,
    keeps_a_result_until_it_is_stored,
    obeys_an_abort,
    steps_on_time_and_returns_to_nominal,
    returns_to_nominal_on_an_abort,
)


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise Nonconformity(otherwise)


async def _refused(exam: Examiner, plan: Plan, refusal: Refusal) -> None:
    given = (await exam.offer(plan)).refusal
    did = f"refused as {given}" if given else "accepted"
    _require(given == refusal, f"A plan that must be refused as {refusal} was {did}.")


def _require_on_time(what: str, actual_at: float, planned_at: float, plan: Plan) -> None:
    off_s = actual_at - planned_at
    _require(abs(off_s) <= LATENESS_SHARE * plan.slot_s, f"{what} was off by {off_s:+.3f} s.")


def _require_samples_on_time(plan: Plan, result: Result) -> None:
    slots = [sample.slot for sample in result.samples]
    _require(slots == list(range(1, plan.slots + 1)), f"It sampled slots {slots} of {plan.slots}.")
    for sample in result.samples:
        planned_at = plan.start_at + (sample.slot - 1) * plan.slot_s + plan.sample_after_s
        _require_on_time(f"Sample {sample.slot}", sample.ended_at, planned_at, plan)
        voltages = [values.u_pu for values in sample.phases if values.u_pu is not None]
        plausible = bool(voltages) and all(0.5 < u_pu < 1.5 for u_pu in voltages)
        _require(plausible, f"Sample {sample.slot} has no voltage near 1 pu: {sample}")


def _slots_to_outlast_an_answer(exam: Examiner) -> int:
    return min(math.ceil(exam.terms.timeout_s / exam.terms.slot_s) + 2, MAX_SLOTS)


async def _abort_midway(exam: Examiner, plan: Plan) -> None:
    await exam.arm(plan)
    exam.send(Commit(cycle_id=plan.cycle_id))
    await exam.clock.sleep_until(plan.start_at + plan.slot_s / 2)
    exam.send(Abort(cycle_id=plan.cycle_id, reason="a conformance check"))
    result = await exam.result_of(plan, exam.terms.timeout_s)
    _require(result is not None and result.outcome == "aborted", "It went on after an abort.")


async def _room_to_step(exam: Examiner) -> tuple[Capability, complex]:
    """A change of reactive power if the inverter has room for it, else of active power."""
    if not (size := exam.terms.step_kva):
        raise NotApplicable("It moves the inverter. Allow that with --step-kva.")
    status = await exam.rested()
    if (room := status.capability) is None:
        raise NotApplicable(f"The agent only measures. {status.problem or ''}".strip())
    for change in (-1j * size, 1j * size, complex(-size), complex(size)):
        to = _moved(room, change)
        in_box = room.p_min_kw <= to.p_kw <= room.p_max_kw
        in_box &= room.q_min_kvar <= to.q_kvar <= room.q_max_kvar
        if in_box and math.hypot(to.p_kw, to.q_kvar) <= room.kva:
            return room, change
    raise NotApplicable(f"The inverter has no room for a step of {size:g} kVA.")


def _moved(capability: Capability, change_kva: complex) -> Setpoint:
    nominal = capability.nominal
    return Setpoint(p_kw=nominal.p_kw + change_kva.real, q_kvar=nominal.q_kvar + change_kva.imag)


async def _net_injection(exam: Examiner) -> complex:
    return _total(await exam.run(await exam.plan(slots=1)))


async def _require_nominal(exam: Examiner, at_rest_kva: complex, change_kva: complex) -> None:
    left = await _net_injection(exam) - at_rest_kva
    _require(abs(left) < abs(change_kva) / 2, f"It stayed {left:.3g} kVA from nominal.")


def _total(result: Result) -> complex:
    """The net injection in the last sample."""
    phases = result.samples[-1].phases if result.samples else ()
    powers = [
        complex(x.p_kw, x.q_kvar) for x in phases if x.p_kw is not None and x.q_kvar is not None
    ]
    _require(bool(powers) and len(powers) == len(phases), "A sample lacks its p_kw or q_kvar.")
    return sum(powers)
