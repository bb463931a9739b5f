from types import SimpleNamespace

import numpy as np
import pytest

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.probing.channels import P
from orchestrator.probing.estimation.observations import Observations
from orchestrator.probing.learning.steps import Steps

PLACEMENT = SimpleNamespace(point_devices=[Inverter(id="a", bus="1", kind="battery", kva=5)])
PROBE = [3, 1, 0, 4, 3, 1]


def after(*cycles):
    steps = Steps()
    for p_kw in cycles:
        values = np.zeros((4, len(p_kw), 1))
        values[P, :, 0] = p_kw
        steps = steps.with_cycle(PLACEMENT, Observations(tuple(range(len(p_kw))), values))
    return steps


@pytest.mark.parametrize(
    ("p_kw", "share"),
    [
        (PROBE, 0),
        ([*PROBE, 2], 0),
        ([3, 1, 0, 4, np.nan, 1], 0),
        ([0, 0, 0, 2, 2, 2], 1),
        ([2] * 6, 1),
        ([3, 1], 1),
    ],
    ids=["pairs", "an odd slot", "a gap", "a load's jump", "no step", "too few slots to tell"],
)
def test_only_opposite_steps_count_as_a_probe(p_kw, share):
    assert after(p_kw).unprobed_share("a") == share


def test_cycles_count_by_the_size_of_their_steps():
    small, large = ([0, 0, 0, jump_kw, jump_kw, jump_kw] for jump_kw in (0.2, 20))
    assert after(PROBE, small).unprobed_share("a") < 0.01
    assert after(PROBE, large).unprobed_share("a") == 1
