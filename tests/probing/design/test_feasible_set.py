"""Setpoints stay within what each inverter can do."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.probing.capability import Capability
from orchestrator.probing.design.feasible_set import feasible_set_of

SLACK = 1e-9


def outputs(kind, now, seed=0):
    feasible = feasible_set_of(
        [Inverter(id="a", bus="1", kind=kind, kva=100)], [now], interval_s=20
    )
    wild = np.random.default_rng(seed).normal(0, 150, (20, 1, 2)) @ [1, 1j]
    return (feasible.nominal + feasible.fit(wild))[:, 0]


@given(
    kind=st.sampled_from(["pv", "battery"]),
    size=st.floats(0, 100),
    angle=st.floats(-1.5, 1.5),
    q_range=st.floats(0, 120),
    seed=st.integers(0, 1000),
)
def test_any_probe_is_fitted_to_the_capability(kind, size, angle, q_range, seed):
    nominal = size * np.exp(1j * angle)
    now = Capability(
        kva=500,  # more than the campaign allows
        p_kw=nominal.real,
        q_kvar=nominal.imag,
        q_min_kvar=nominal.imag - q_range,
        q_max_kvar=nominal.imag + q_range,
    )
    fitted = outputs(kind, now, seed)
    assert abs(fitted).max() <= 100 + SLACK
    assert abs(fitted.imag - nominal.imag).max() <= q_range + SLACK
    if kind == "pv":
        assert -SLACK <= fitted.real.min() <= fitted.real.max() <= nominal.real + SLACK
    else:
        assert fitted.real.mean() == pytest.approx(nominal.real, abs=SLACK)


@pytest.mark.parametrize(
    ("kind", "now"),
    [
        ("pv", Capability(kva=100)),
        ("battery", Capability(kva=100, charge_kwh=0)),
        ("battery", Capability(kva=100, discharge_kwh=0)),
    ],
    ids=["pv at night", "full battery", "empty battery"],
)
def test_only_reactive_power_is_left(kind, now):
    fitted = outputs(kind, now)
    assert not fitted.real.any()
    assert np.ptp(fitted.imag) > 100


def test_a_nearly_empty_battery_never_gives_more_than_it_holds():
    given_kwh = np.cumsum(outputs("battery", Capability(kva=100, discharge_kwh=0.01)).real) / 3600
    assert 0 < abs(given_kwh).max() <= 0.01


def test_pv_at_its_rating_curtails_to_make_reactive_power():
    assert np.ptp(outputs("pv", Capability(kva=100, p_kw=100)).imag) > 100
