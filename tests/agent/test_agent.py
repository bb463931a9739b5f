"""One real agent on virtual time, with the test in the service's place."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest

from orchestrator.agent.limits import AgentLimits
from orchestrator.protocol import topics, wire
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.link import Delivery
from orchestrator.protocol.messages import Abort, Commit, Plan, Poll, Setpoint, Stored
from simulators.agents.host import Host
from simulators.faults.host import ClockJump, Crash, Partition
from tests.support.virtual.broker import MemoryBroker
from tests.support.virtual.devices import RecordingInverter, RecordingMeter
from tests.support.virtual.loop import virtual

COMMANDS = topics.commands("north", "a")
LIMITS = AgentLimits(kva=80, max_charge_kw=20, max_probe_s=10, min_rest_s=30)
ZERO_AT = 1_800_000_000.0


def setpoints(p_kw=10, q_kvar=5, count=3):
    return (Setpoint(p_kw=p_kw, q_kvar=q_kvar),) * count


class Bench:
    def __init__(self, device=None):
        self.device = device or RecordingInverter(has_timer=False)
        self.broker, self.disk, self.heard = MemoryBroker(), {}, []
        self.host = Host(
            feeder="north",
            agent_id="a",
            driver=self.device,
            limits=LIMITS,
            link=self.broker,
            disk=self.disk,
            clock=lambda: ZERO_AT + monotonic(),
        )
        self.broker.taps.append(lambda _, sent: self.heard.append(wire.decode(wire.EVENTS, sent)))

    @asynccontextmanager
    async def running(self):
        self.task = asyncio.create_task(self.host.run())
        await asyncio.sleep(1)
        yield self
        self.task.cancel()
        await asyncio.wait([self.task])

    def last(self, kind):
        return [event for event in self.heard if event.kind == kind][-1]

    async def send(self, message, retained=False):
        payload = message if isinstance(message, bytes) else wire.encode(message)
        self.broker.inject(Delivery(COMMANDS, payload, retained))
        await asyncio.sleep(0.05)

    async def poll(self):
        await self.send(Poll(poll_id=f"poll-{len(self.heard)}", epoch=5))
        return self.last("status")

    async def plan(self, start_in_s=1.0, **changes):
        """Three slots of a second."""
        fields = {"cycle_id": "one", "epoch": 5, "boot_id": (await self.poll()).boot_id}
        fields |= {"clock_zero_at": ZERO_AT, "start_at": ZERO_AT + monotonic() + start_in_s}
        fields |= {"slots": 3, "slot_s": 1.0, "sample_after_s": 0.6, "setpoints": setpoints()}
        return Plan(**fields | changes)

    async def offer(self, plan, retained=False):
        """Send a plan and its commit. Return the refusal, if any."""
        await self.send(plan, retained)
        await self.send(Commit(cycle_id=plan.cycle_id))
        return self.last("verdict").refusal

    async def mid_probe(self, **changes):
        plan = await self.plan(**changes)
        assert await self.offer(plan) is None
        await asyncio.sleep(plan.start_at - ZERO_AT + 1.7 - monotonic())
        return plan

    def times_s(self, plan):
        return [change.at_s - (plan.start_at - ZERO_AT) for change in self.device.changes]


@virtual
async def test_it_steps_and_reverts_with_no_network_and_a_jumping_wall_clock():
    async with Bench().running() as bench:
        plan = await bench.mid_probe()
        with bench.host.under_fault(ClockJump(by_s=-3600)), bench.host.under_fault(Partition()):
            await asyncio.sleep(60)
        await asyncio.sleep(2)

    assert bench.times_s(plan) == pytest.approx([0, 1, 2, 3], abs=0.01)
    assert bench.device.at_nominal
    result = bench.last("result")
    sampled_s = [sample.began_at - plan.start_at for sample in result.samples]
    assert sampled_s == pytest.approx([0.6, 1.6, 2.6], abs=0.01)
    assert [step.slot for step in result.steps] == [1, 2, 3, None]


@pytest.mark.parametrize("commit_after_s", [None, 1.5])
@virtual
async def test_it_does_nothing_without_a_commit_in_time(commit_after_s):
    async with Bench().running() as bench:
        await bench.send(await bench.plan())
        if commit_after_s:
            await asyncio.sleep(commit_after_s)
            await bench.send(Commit(cycle_id="one"))
        await asyncio.sleep(10)
        assert not bench.device.changes
        assert await bench.offer(await bench.plan(cycle_id="two")) is None


@pytest.mark.parametrize(
    ("changes", "refusal"),
    [
        ({"setpoints": setpoints(60, 60)}, "over_rating"),
        ({"setpoints": setpoints(-21, 0)}, "over_rating"),
        ({"slot_s": 3.5}, "too_long"),
        ({"start_in_s": -0.1}, "expired"),
        ({"start_in_s": 3600}, "malformed"),
        ({"setpoints": setpoints(count=2)}, "malformed"),
        ({"sample_after_s": 1.0}, "malformed"),
        ({"boot_id": "earlier"}, "restarted"),
        ({}, "retained"),
    ],
)
@virtual
async def test_it_refuses_a_bad_plan_with_a_reason(changes, refusal):
    async with Bench().running() as bench:
        plan = await bench.plan(**changes)
        assert await bench.offer(plan, retained=refusal == "retained") == refusal
        await asyncio.sleep(4000)

    assert bench.last("verdict").detail
    assert not bench.device.changes


@pytest.mark.parametrize(
    ("wait_s", "changes", "refusal"),
    [
        (0, {"cycle_id": "two"}, "overlapping"),
        (10, {"cycle_id": "two"}, "resting"),
        (60, {}, "repeated"),
        (60, {"cycle_id": "two", "epoch": 4}, "deposed"),
        (60, {"cycle_id": "two"}, None),
    ],
)
@virtual
async def test_a_second_plan(wait_s, changes, refusal):
    async with Bench().running() as bench:
        await bench.mid_probe()
        await asyncio.sleep(wait_s)
        assert await bench.offer(await bench.plan(**changes)) == refusal
        await asyncio.sleep(10)

    assert len(bench.device.steps) == (3 if refusal else 6)


@virtual
async def test_a_new_owner_displaces_an_uncommitted_plan():
    async with Bench().running() as bench:
        await bench.send(await bench.plan(start_in_s=5))
        await bench.send(await bench.plan(cycle_id="two", epoch=6))
        assert bench.last("verdict").refusal is None
        await bench.send(Commit(cycle_id="one"))
        await asyncio.sleep(20)

    assert not bench.device.changes


@virtual
async def test_an_abort_that_overtakes_its_plan_still_counts():
    async with Bench().running() as bench:
        await bench.send(Abort(cycle_id="one", reason="operator"))
        assert await bench.offer(await bench.plan()) == "repeated"


@virtual
async def test_a_restart_restores_nominal_first_and_never_resumes():
    async with Bench().running() as bench:
        plan = await bench.mid_probe()
        with bench.host.under_fault(Crash()):
            await asyncio.sleep(0.1)
            assert not bench.device.at_nominal
        await asyncio.sleep(0.05)
        assert bench.device.at_nominal
        assert await bench.offer(plan) == "restarted"
        assert await bench.offer(await bench.plan(cycle_id="two")) == "resting"
        assert await bench.offer(await bench.plan(cycle_id="two", epoch=4)) == "deposed"
        await asyncio.sleep(10)

    assert len(bench.device.steps) == 2
    result = bench.last("result")
    assert (result.outcome, len(result.samples)) == ("interrupted", 2)


@pytest.mark.parametrize(
    ("trouble", "outcome", "within_s"),
    [
        (lambda bench: setattr(bench.device, "u_pu", 1.11), "tripped", 0.25),
        (lambda bench: setattr(bench.device, "u_pu", 0.87), "tripped", 0.25),
        (lambda bench: setattr(bench.device, "readable", False), "failed", 0.9),
        (lambda bench: bench.task.cancel(), "interrupted", 0.01),
    ],
    ids=["high voltage", "low voltage", "blind", "told to stop"],
)
@virtual
async def test_it_reverts_at_once(trouble, outcome, within_s):
    async with Bench().running() as bench:
        await bench.mid_probe()
        trouble(bench)
        await asyncio.sleep(within_s)
        assert bench.device.at_nominal
        await asyncio.sleep(5)

    assert bench.device.at_nominal
    assert bench.last("result").outcome == outcome
    assert any(event.kind == "tripped" for event in bench.heard) == (outcome == "tripped")


@pytest.mark.parametrize("after_s", [0.3, 0.99, 1.0, 1.6, 2.6, 2.9])
@virtual
async def test_an_abort_reverts_it_at_any_moment_of_the_plan(after_s):
    async with Bench().running() as bench:
        plan = await bench.plan()
        await bench.offer(plan)
        await asyncio.sleep(plan.start_at - ZERO_AT + after_s - monotonic())
        await bench.send(Abort(cycle_id="one", reason="another tripped"))
        await asyncio.sleep(5)

    assert bench.device.at_nominal
    assert bench.times_s(plan)[-1] == pytest.approx(after_s, abs=0.02)
    assert bench.last("result").outcome == "aborted"


@virtual
async def test_a_hung_device_cannot_keep_it_from_reverting():
    async with Bench().running() as bench:
        plan = await bench.mid_probe()
        bench.device.read_s = 1000
        await asyncio.sleep(5)

    assert bench.device.at_nominal
    assert bench.times_s(plan)[-1] < 3.01


@virtual
async def test_it_keeps_trying_to_revert_and_takes_no_plan_meanwhile():
    async with Bench().running() as bench:
        await bench.mid_probe()
        bench.device.restorable = False
        await asyncio.sleep(100)
        assert await bench.offer(await bench.plan(cycle_id="two")) == "not_nominal"
        bench.device.restorable = True
        await asyncio.sleep(1.1)
        assert bench.device.at_nominal


@virtual
async def test_it_only_measures_once_its_own_output_has_moved():
    async with Bench().running() as bench:
        await bench.mid_probe(nominal=Setpoint(p_kw=40, q_kvar=0))
        await asyncio.sleep(5)

    assert not bench.device.changes
    assert len(bench.last("result").samples) == 3
    assert "moved by 40.0 kVA" in bench.last("result").reason


@virtual
async def test_it_offers_no_more_than_its_limits_and_nothing_at_a_bad_voltage():
    async with Bench().running() as bench:
        offered = (await bench.poll()).capability
        bench.device.u_pu = 1.2
        status = await bench.poll()

    assert (offered.kva, offered.p_min_kw) == (80, -20)
    assert status.capability is None
    assert "1.2000 pu" in status.problem


@virtual
async def test_a_meter_measures_and_refuses_setpoints():
    async with Bench(RecordingMeter()).running() as bench:
        assert await bench.offer(await bench.plan(setpoints=setpoints(0, 0))) == "over_rating"
        assert await bench.offer(await bench.plan(setpoints=())) is None
        await asyncio.sleep(5)

    assert len(bench.last("result").samples) == 3


@virtual
async def test_a_result_stays_on_disk_until_its_receipt():
    async with Bench().running() as bench:
        await bench.mid_probe()
        await asyncio.sleep(3600)
        assert "one.result" in bench.disk
        await bench.send(Stored(cycle_id="one"))
        copies = len(bench.heard)
        await asyncio.sleep(3600)

    assert "one.result" not in bench.disk
    assert len(bench.heard) == copies > 10


@virtual
async def test_floods_of_bad_and_repeated_commands_do_not_disturb_it():
    async with Bench().running() as bench:
        plan = await bench.plan()
        poisoned = json.dumps(plan.model_dump() | {"slot_s": float("nan")}).encode()
        copy = wire.encode(Poll(poll_id="copy", epoch=5))
        for payload in [poisoned, b"\xff", b"[" * 200_000, copy] * 500:
            bench.broker.inject(Delivery(COMMANDS, payload))
        plan = await bench.mid_probe()
        await asyncio.sleep(5)

    assert bench.times_s(plan) == pytest.approx([0, 1, 2, 3], abs=0.01)
    assert len(bench.heard) < 70  # and it does not answer a flood with one of its own
