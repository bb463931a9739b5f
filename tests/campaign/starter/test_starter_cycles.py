"""A starter campaign leads to a good estimate on each public feeder.

This is the cycle without MQTT. `benchmarks.feeders` runs the commands, on the large feeders too.
"""

import pytest

from benchmarks.probing.campaigns import slots_of
from orchestrator import estimate
from orchestrator.campaign.starter.starter import starter_campaign
from orchestrator.probing.design.planner import plan_probes
from simulators.plant import Plant
from tests.support.cycles import z_scores
from tests.support.reference_solvers import shared_feeders

LARGE = ("epri", "european", "ieee8500", "case533", "case1197")


@pytest.mark.parametrize("name", [n for n in shared_feeders() if not any(x in n for x in LARGE)])
def test_planned_probes_give_a_good_estimate(shared, name):
    campaign = starter_campaign(shared / "feeders" / name)
    campaign = campaign.model_copy(update={"slots": 4})
    record = Plant(campaign).probe(slots_of(plan_probes(campaign)))
    result = estimate(campaign, record.readings)
    assert result.good, result.reason
    assert {load.bus for load in result.loads} == record.loads.keys()
    # Real loads have long tails, so now and then one is many sigmas out.
    assert (abs(z_scores(result, record.loads)) < 3).mean() > 0.85
