"""A street of single houses and many short spans, whose inverters mostly stand still."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from orchestrator import estimate, load_campaign
from orchestrator.probing.backtest import Learner
from orchestrator.probing.estimation.calibration import Calibration
from simulators.plant import Plant

SPANS, START = 120, datetime(2026, 1, 12, 0, 20, tzinfo=UTC)
STILL = [{}] * 6


def street(folder, resistance=1.0, line_error=0.1):
    """A house at every fourth pole, and a battery at every sixth house."""
    rows = ["from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar"]
    for pole in range(1, SPANS + 1):
        length, house = 1 + pole % 3, pole % 4 == 0
        impedance = f"{1e-3 * length * resistance},{4e-4 * length}"
        rows.append(f"{pole - 1},{pole},{impedance},{1.0 * house},{0.3 * house}")
    (folder / "street.csv").write_text("\n".join(rows))
    battery = {"kind": "battery", "kva": 5, "reads": "output"}
    campaign = {
        "name": "street",
        "feeder": "street.csv",
        "base_kv": 0.4,
        "data": "magnitude",
        "meters": [{"id": "head", "bus": "0"}],
        "inverters": [{"id": f"b{x}", "bus": str(x)} | battery for x in range(24, SPANS + 1, 24)],
        "uncertainty": {"line_error": line_error, "power_noise_kw": 0.02},
    }
    (folder / "street.yaml").write_text(json.dumps(campaign))
    return load_campaign(folder / "street.yaml")


def test_a_wrong_conductor_does_not_average_out_over_its_spans(tmp_path):
    real = street(tmp_path, resistance=1.08, line_error=0)
    readings = Plant(real, 0).probe(STILL, START.timestamp()).readings
    true, said = (estimate(each, readings).response for each in (real, street(tmp_path)))
    for exact, found in zip(true, said, strict=True):
        assert found.du_dp_pu_per_kw == pytest.approx(
            exact.du_dp_pu_per_kw, abs=2 * found.du_dp_sigma_pu_per_kw
        )


def test_loads_that_are_estimated_do_not_lengthen_the_lines(tmp_path):
    plant, learner = Plant(street(tmp_path, line_error=0), 0), Learner(street(tmp_path), None)
    for at in (START + timedelta(hours=hour) for hour in range(36)):
        result = learner.estimate(plant.probe(STILL, at.timestamp()).readings, at)
    # By a Jacobian at the estimated loads, the resistance grows by a tenth.
    assert np.mean([r for r, _ in result.line_scales.values()]) == pytest.approx(1, abs=0.03)


def test_a_response_is_called_sharp_only_where_its_inverter_was_probed(tmp_path):
    plant, campaign = Plant(street(tmp_path, line_error=0), 0), street(tmp_path)
    learner, rng = Learner(campaign, None), np.random.default_rng(0)
    for hour in range(6):
        steps = 4 * np.exp(2j * np.pi * rng.random(3)) * (hour < 5)
        probes = [{"b120": sign * step} for step in steps for sign in (1, -1)]
        at = START + timedelta(hours=hour)
        result = learner.estimate(plant.probe(probes, at.timestamp()).readings, at)
        learner.calibration = Calibration.from_bytes(learner.calibration.to_bytes())
    shares = {x.id: x.du_dp_sigma_pu_per_kw / x.du_dp_pu_per_kw for x in result.response}
    assert shares.pop("b120") < 0.02  # though the last cycle did not probe
    assert min(shares.values()) > 0.04
