"""What one cycle hands to the next."""

import io
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.estimation.estimator import estimate, estimate_and_learn
from orchestrator.probing.learning.evidence import Evidence
from simulators.plant import Plant
from tests.support.cycles import configured, cycle, random_probes, z_scores

START = datetime(2026, 1, 1, tzinfo=UTC)
PERIOD = timedelta(minutes=20)
CYCLES = 15
NEXT = START + CYCLES * PERIOD


@pytest.fixture(scope="module")
def campaign():
    return configured("baran-wu-33", line_error=0.1, u_noise_pu=1e-4, theta_noise_deg=0.005)


@pytest.fixture(scope="module")
def learned(campaign):
    """A calibration, stored and read back each cycle, and one more cycle. The loads never move."""
    plant, rng, calibration = Plant(campaign, 4), np.random.default_rng(4), None
    for index in range(CYCLES):
        readings = plant.probe(random_probes(campaign, rng, 4)).readings
        at = START + index * PERIOD
        _, update = estimate_and_learn(campaign, readings, at=at, calibration=calibration)
        calibration = Calibration.from_bytes(update.to_bytes())
    return calibration, plant.probe(random_probes(campaign, rng, 4)), plant


def spread(result):
    return np.linalg.norm([load.p_sigma_kw for load in result.loads])


def line_error(result, plant):
    return np.std([np.subtract(v, plant.line_scales[k]) for k, v in result.line_scales.items()])


def test_learning_sharpens_lines_and_loads_and_stays_honest(campaign, learned):
    calibration, record, plant = learned
    first = estimate(campaign, record.readings)
    later = estimate(campaign, record.readings, calibration=calibration, at=NEXT)
    assert calibration.cycles == CYCLES
    assert line_error(later, plant) < 0.9 * line_error(first, plant)
    assert spread(later) < 0.97 * spread(first)
    assert np.std(z_scores(later, record.loads)) < 1.3


def test_the_load_prior_is_not_counted_again_each_cycle(campaign, learned):
    """No number of cycles at the same loads can do better than knowing every line exactly."""
    calibration, record, _ = learned
    later = estimate(campaign, record.readings, calibration=calibration, at=NEXT)
    exact = configured("baran-wu-33", line_error=0, u_noise_pu=1e-4, theta_noise_deg=0.005)
    assert spread(later) > 0.9 * spread(estimate(exact, cycle(exact, 4, slots=4).readings))


def test_a_cycle_is_not_counted_twice(campaign, learned):
    calibration, record, _ = learned
    again, update = estimate_and_learn(
        campaign, record.readings, at=calibration.at, calibration=calibration
    )
    assert update is None
    assert again == estimate(campaign, record.readings)


def test_what_was_learned_fades(campaign, learned):
    calibration, record, _ = learned
    years_on = estimate(campaign, record.readings, calibration=calibration, at=NEXT.replace(2060))
    assert spread(years_on) == pytest.approx(spread(estimate(campaign, record.readings)))


def test_fading_is_a_step_back_towards_the_prior():
    evidence = Evidence(("x",), np.ones(1), np.array([[3.0]]), np.array([6.0])).aged(np.log(2))
    variance = 1 / (1 + evidence.rows[0, 0] ** 2)
    assert variance == pytest.approx(0.25 * 0.1 + 0.75)
    assert variance * evidence.rows[0, 0] * evidence.values[0] == pytest.approx(0.5 * 1.8)


def test_a_changed_line_or_device_starts_afresh_and_all_else_is_kept(campaign, learned):
    calibration, record, _ = learned
    *rest, last = campaign.grid.lines
    longer = replace(campaign.grid, lines=(*rest, replace(last, impedance=last.impedance * 1.01)))
    swapped = (campaign.meters[0].model_copy(update={"id": "head-2"}),)
    readings = [replace(reading, device=None) for reading in record.readings]
    kept = estimate(campaign, readings, calibration=calibration, at=NEXT)
    for change, new in (({"grid": longer}, f" {last.name} "), ({"meters": swapped}, "bias 1 ")):
        changed = campaign.model_copy(update=change)
        result, update = estimate_and_learn(changed, readings, calibration=calibration, at=NEXT)
        added = set(update.settled.names) - set(calibration.settled.names)
        assert added and all(new in name for name in added)
        assert spread(result) == pytest.approx(spread(kept), rel=0.02)
        assert update.cycles == CYCLES + 1


def test_an_absent_device_keeps_what_was_learned(campaign, learned):
    calibration, record, _ = learned
    readings = [r for r in record.readings if r.bus != "13"]
    result, update = estimate_and_learn(campaign, readings, at=NEXT, calibration=calibration)
    assert not result.findings
    assert any(name.startswith("bias 13 ") for name in update.settled.names)


def test_a_calibration_that_no_longer_holds_is_given_up(campaign, learned):
    rebuilt = cycle(campaign, seed=5)
    result, update = estimate_and_learn(campaign, rebuilt.readings, at=NEXT, calibration=learned[0])
    assert [finding.kind for finding in result.findings] == ["calibration"]
    assert update.cycles == 1


def test_the_strongest_directions_are_kept_when_not_all_fit(campaign):
    evidence = estimate_and_learn(campaign, cycle(campaign).readings, at=START)[1].settled
    whole, part = evidence.rows, evidence.condensed(30).rows
    assert len(part) == 30
    assert np.linalg.norm(part) == pytest.approx(np.linalg.norm(whole), rel=0.02)
    assert np.linalg.eigvalsh(whole.T @ whole - part.T @ part).min() > -0.01


def test_a_calibration_of_the_first_format_still_sharpens(campaign, learned):
    calibration, record, _ = learned
    evidence, stored = calibration.settled, io.BytesIO()
    names = np.array([name.partition(" #")[0] for name in evidence.names])
    first_format = {"format": 1, "fingerprint": "", "at": calibration.at.isoformat(), "cycles": 15}
    np.savez_compressed(
        stored, **first_format, names=names, rows=evidence.rows, values=evidence.values
    )
    old, new = (
        estimate(campaign, record.readings, calibration=each, at=NEXT)
        for each in (Calibration.from_bytes(stored.getvalue()), calibration)
    )
    assert old == new
