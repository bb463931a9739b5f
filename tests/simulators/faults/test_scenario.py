import asyncio
import random
from contextlib import contextmanager

import pytest

from orchestrator.campaign.loader import load_campaign
from orchestrator.errors import InputError
from orchestrator.protocol.clock import monotonic
from simulators.faults.host import Duplication, Latency, Loss, Partition
from simulators.faults.link import FaultyLink
from simulators.faults.scenario import Scenario, play, read_scenario
from tests.support import CONFIGS
from tests.support.virtual.broker import MemoryBroker
from tests.support.virtual.loop import virtual


@pytest.fixture(scope="module")
def campaign():
    return load_campaign(CONFIGS / "baran-wu-33.yaml")


def test_the_example_names_every_fault(campaign):
    kinds = {fault.kind for fault in read_scenario(CONFIGS / "faults.yaml", campaign).faults}
    schema = Scenario.model_json_schema()["properties"]["faults"]["items"]

    assert kinds == set(schema["discriminator"]["mapping"])
    assert len(kinds) == 11


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("{kind: crash, agent: bat-19}", r"line 2, faults\[1\].agent: .*Did you mean"),
        ("{kind: load_step, bus: 1}", "has no load to step"),
        ("{kind: load_step, bus: 99}", "no energised bus"),
        ("{kind: meteor}", "meteor.*'loss'"),
        ("{kind: loss, share: 50}", "share: should be less than or equal to 1"),
        ("{kind: crash, every_s: 5}", "needs a for_s"),
    ],
)
def test_a_bad_fault_is_explained(campaign, tmp_path, fault, message):
    (tmp_path / "faults.yaml").write_text(f"faults:\n  - {fault}\n")
    with pytest.raises(InputError, match=message):
        read_scenario(tmp_path / "faults.yaml", campaign)


@virtual
async def test_faults_strike_and_repeat_on_time():
    spans = []

    @contextmanager
    def record(_):
        began_s = monotonic()
        yield
        spans.append((began_s, monotonic()))

    scenario = Scenario(faults=[{"kind": "cloud", "at_s": 5, "for_s": 2, "every_s": 10}])
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(play(scenario, {}, record), 30)

    assert spans == [(5, 7), (15, 17), (25, 27)]


@pytest.mark.parametrize(
    ("fault", "arriving", "in_order"),
    [
        (Loss(share=0.3), 700, True),
        (Partition(), 0, True),
        (Duplication(), 2000, False),
        (Latency(delay_s=1, jitter_s=1), 1000, False),
    ],
)
@virtual
async def test_network_faults(fault, arriving, in_order):
    broker, heard = MemoryBroker(), []
    link = FaultyLink(broker, [fault], random.Random(0))
    with broker.listening("topic", lambda delivery: heard.append(delivery.payload)):
        for number in range(1000):
            link.send("topic", b"%04d" % number)
            await asyncio.sleep(0.01)
        await asyncio.sleep(5)

    assert len(heard) == pytest.approx(arriving, rel=0.05)
    assert (heard == sorted(heard)) == in_order
