"""The conformance run passes our agent, and fails each that is broken in one way."""

import asyncio
import json
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from orchestrator.agent.agent import Agent
from orchestrator.agent.limits import AgentLimits
from orchestrator.protocol.messages import Setpoint
from simulators.agents.drivers import SimulatedInverterDriver, SimulatedMeterDriver
from simulators.conformance.examiner import Terms
from simulators.conformance.run import examine, junit_xml
from simulators.live import LivePlant
from tests.support.plants import trio
from tests.support.virtual.broker import MemoryBroker
from tests.support.virtual.loop import run_virtually

TERMS = Terms("north", "bat", step_kva=20)


class Wire(MemoryBroker):
    """`tamper` turns each message into the ones that arrive."""

    def __init__(self, tamper):
        super().__init__()
        self._tamper = tamper

    def send(self, topic, payload, *, retain=False):
        try:
            arriving = [json.dumps(x).encode() for x in self._tamper(json.loads(payload))]
        except (ValueError, TypeError, KeyError):
            arriving = [payload]
        for each in arriving:
            super().send(topic, each)


def following(kind, reply):
    return lambda x: [x, {"kind": reply, "cycle_id": x["cycle_id"]}] if x["kind"] == kind else [x]


def dropping(kind):
    return lambda x: [] if x["kind"] == kind else [x]


def rewriting(kind, change):
    return lambda x: [x | change(x) if x["kind"] == kind else x]


def sending_results_once():
    sent = set()

    def tamper(message):
        key = message["kind"] == "result" and message["cycle_id"]
        is_repeat = key and key in sent
        sent.add(key)
        return [] if is_repeat else [message]

    return tamper


class NeverRestores(SimulatedInverterDriver):
    def _revert(self):
        pass


class Late(SimulatedInverterDriver):
    async def apply(self, setpoint, **timing):
        await asyncio.sleep(0.95)
        await super().apply(setpoint, **timing)


class WrongSign(SimulatedInverterDriver):
    async def apply(self, setpoint, **timing):
        await super().apply(Setpoint(p_kw=setpoint.p_kw, q_kvar=-setpoint.q_kvar), **timing)


def outcomes_of(tamper=lambda x: [x], driver=SimulatedInverterDriver, terms=TERMS, **limits):
    async def run():
        link, live = Wire(tamper), LivePlant(trio())
        agent = Agent(
            feeder="north",
            agent_id="bat",
            driver=driver(live, "bat"),
            limits=AgentLimits(**{"kva": 100} | limits),
            link=link,
            disk={},
        )
        running = asyncio.create_task(agent.run())
        outcomes = [outcome async for outcome in examine(link, terms)]
        running.cancel()
        return outcomes

    return run_virtually(run())


def named(outcomes, verdict):
    return [outcome.check for outcome in outcomes if outcome.verdict == verdict]


def test_our_agent_passes_every_check_with_its_default_rest():
    outcomes = outcomes_of()
    assert named(outcomes, "passed") == [outcome.check for outcome in outcomes]
    assert len(outcomes) == 16


@pytest.mark.parametrize(
    "setup", [{"driver": SimulatedMeterDriver}, {"terms": replace(TERMS, step_kva=0)}]
)
def test_nothing_is_stepped_on_a_meter_or_without_consent(setup):
    outcomes = outcomes_of(**setup)
    assert not named(outcomes, "failed")
    assert len(named(outcomes, "skipped")) == 2


def in_milliseconds(status):
    return {key: 1000 * status[key] for key in ("received_s", "sent_s")}


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        ("comes_online", {"tamper": dropping("poll")}),
        ("steady_clock", {"tamper": rewriting("status", in_milliseconds)}),
        ("expired_plan", {"tamper": rewriting("plan", lambda x: {"start_at": x["start_at"] + 2})}),
        ("endless_plan", {"max_probe_s": 1e9}),
        ("over_its_rating", {"kva": 1e6}),
        ("deposed_service", {"tamper": rewriting("plan", lambda _: {"epoch": 1})}),
        ("without_a_commit", {"tamper": following("plan", "commit")}),
        ("samples_every_slot", {"tamper": rewriting("plan", lambda _: {"sample_after_s": 0})}),
        ("until_it_is_stored", {"tamper": sending_results_once()}),
        ("until_it_is_stored", {"tamper": dropping("stored")}),
        ("obeys_an_abort", {"tamper": dropping("abort")}),
        ("steps_on_time_and_returns", {"driver": NeverRestores}),
        ("steps_on_time_and_returns", {"driver": Late}),
        ("steps_on_time_and_returns", {"driver": WrongSign}),
        ("valid_messages", {"tamper": rewriting("verdict", lambda _: {"version": 2})}),
    ],
)
def test_a_broken_agent_fails_the_check_that_is_about_its_fault(check, fault):
    assert check in " ".join(named(outcomes_of(**fault), "failed"))


def test_junit_has_each_verdict_with_its_message():
    outcomes = outcomes_of(terms=replace(TERMS, step_kva=0), max_probe_s=1e9)
    [suite] = ElementTree.fromstring(junit_xml(TERMS, outcomes))
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["16", "1", "2"]
    failure = suite.find("testcase[@name='refuses_an_endless_plan']/failure")
    assert failure.get("message") == "A plan that must be refused as too_long was accepted."
