"""Houses on split-phase services, each leg of which is read on its own."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from orchestrator import load_campaign
from orchestrator.probing.backtest import Learner
from simulators.plant import Plant
from tests.support.cycles import random_probes

POLES, START = 12, datetime(2026, 4, 6, 15, 20, tzinfo=UTC)
POLE = """
New Line.span{n} bus1=pole{before} bus2=pole{n} length=0.2 units=km r1=0.4 x1=0.4 r0=0.8 x0=1.4
New Transformer.t{n} phases=1 windings=3 buses=[pole{n}.{phase} low{n}.1.0 low{n}.0.2]
~ kvs=[7.2 0.12 0.12] kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
New Line.drop{n} bus1=low{n}.1.2 bus2=house{n}.1.2 linecode=triplex length=30 units=m
New Load.house{n} bus1=house{n}.1.2 phases=2 kv=0.208 kw=3 kvar=0.8
New Line.next{n} bus1=low{n}.1.2 bus2=next{n}.1.2 linecode=triplex length=30 units=m
New Load.next{n} bus1=next{n}.1.2 phases=2 kv=0.208 kw=4 kvar=1
"""
HEAD = """
New Circuit.street bus1=pole0 basekv=12.47
New Linecode.triplex nphases=2 units=km
~ rmatrix=[1.3|0.4 1.3] xmatrix=[0.55|0.42 0.55] cmatrix=[0|0 0]
"""
BASES = "Set VoltageBases=[12.47 0.208]\nCalcVoltageBases\n"


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """Two houses to a pole, one with a battery. The plant, and its fourth cycle and estimate."""
    folder, poles = tmp_path_factory.mktemp("street"), range(1, POLES + 1)
    parts = [POLE.format(n=n, before=n - 1, phase=1 + n % 3) for n in poles]
    (folder / "street.dss").write_text("".join([HEAD, *parts, BASES]))
    battery = {"kind": "battery", "kva": 5}
    fields = {
        "name": "street",
        "feeder": "street.dss",
        "data": "phasor",
        "meters": [{"id": "head", "bus": "pole0"}],
        "inverters": [{"id": f"b{n}", "bus": f"house{n}"} | battery for n in poles],
    }
    (folder / "street.yaml").write_text(json.dumps(fields))
    campaign = load_campaign(folder / "street.yaml")
    plant, learner, rng = Plant(campaign, 0), Learner(campaign), np.random.default_rng(0)
    for at in (START + timedelta(hours=hour) for hour in range(4)):
        record = plant.probe(random_probes(campaign, rng, 16), at.timestamp())
        result = learner.estimate(record.readings, at)
    return plant, record, result


def test_the_noise_between_two_legs_is_no_probe(street):
    plant, _, result = street
    drops = [f"drop{n}" for n in range(1, POLES + 1)]
    errors = [result.line_scales[name][0] - plant.line_scales[name][0] for name in drops]
    # Taken for a probe, it shrinks their resistance by a third.
    assert np.mean(errors) == pytest.approx(0, abs=0.08)
    assert result.findings == ()


def test_each_leg_of_a_house_that_the_file_balances_is_within_its_error_bar(street):
    plant, record, result = street
    feeder, drawn_kw = plant.campaign.grid, np.mean([x.loads_kva.real for x in record.flows], 0)
    true_kw = {
        (load.bus, feeder.nodes[load.node].phase): p_kw
        for load, p_kw in zip(feeder.loads, drawn_kw, strict=True)
    }
    legs = [(load.bus, leg) for load in result.loads for leg in load.phases]
    z = [(leg.p_kw - true_kw[bus, leg.phase]) / leg.p_sigma_kw for bus, leg in legs]
    assert len(z) == 2 * POLES
    assert 0.5 < np.sqrt(np.mean(np.square(z))) < 1.4
