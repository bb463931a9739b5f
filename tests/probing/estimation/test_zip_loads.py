"""Loads of constant impedance, which the plant makes with an exponent of 2."""

import pytest

from orchestrator import estimate
from orchestrator.campaign.sections.devices import Inverter
from orchestrator.probing.estimation.zip_loads import zip_loads
from tests.support.cycles import cycle, perfect


def well_metered(**uncertainty):
    campaign = perfect("baran-wu-33", load_exponent=2.0, **uncertainty)
    inverters = tuple(
        Inverter(id=f"bat-{bus}", bus=str(bus), kind="battery", kva=200)
        for bus in range(2, 34)
        if bus not in (14, 30)
    )
    return campaign.model_copy(update={"inverters": inverters})


def test_perfect_sensors_find_constant_impedance():
    campaign = well_metered()
    result = zip_loads(campaign, cycle(campaign, slots=12).readings)
    assert result.warning is None
    assert [load.bus for load in result.loads] == ["14", "30"]
    for load in result.loads:
        part = load.active
        assert part.i == pytest.approx(0, abs=4 * part.i_sigma)
        assert part.p == pytest.approx(0, abs=4 * part.p_sigma)
        assert part.z > 10 * part.z_sigma
        assert load.condition_number > 1e3


def test_real_sensors_get_a_warning():
    campaign = well_metered(u_noise_pu=1e-5, theta_noise_deg=1e-3, power_noise_kw=0.05)
    result = zip_loads(campaign, cycle(campaign).readings)
    assert "ill-posed for 2 of 2" in result.warning


def test_two_slots_are_too_few():
    campaign = well_metered()
    assert "needs 3 slots" in zip_loads(campaign, cycle(campaign, slots=2).readings).warning


def test_the_feeders_exponent_is_measured():
    true = well_metered(u_noise_pu=1e-5, theta_noise_deg=1e-3, power_noise_kw=0.02)
    assumed = true.uncertainty.model_copy(update={"load_exponent": 1, "load_exponent_sigma": 0.5})
    campaign = true.model_copy(update={"uncertainty": assumed})
    exponent = estimate(campaign, cycle(true).readings).exponent
    assert exponent.p_sigma < 0.1
    assert exponent.p == pytest.approx(2, abs=4 * exponent.p_sigma)
