"""What the cycles and the meter history say of the source's change, and of the total load."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.sections.envelope_rules import EnvelopeRules
from orchestrator.probing.dispatch.period import look_ahead
from orchestrator.probing.dispatch.source import source_changes_pu
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.learning.profiles import fit_profiles
from orchestrator.probing.learning.supply_log import SOURCE
from tests.support.line_tables import chain
from tests.support.plants import example

MIDNIGHT = datetime(2026, 6, 1, tzinfo=UTC)
WALK_PU = np.random.default_rng(0).normal(0, 0.001, 400).cumsum()  # in steps of 20 minutes


def rise_pu(u_pu, hours=1 / 3, sigma_pu=0.001, **rules):
    """The 95% quantile of the source's change, after cycles that found these voltages."""
    campaign = example(envelopes=EnvelopeRules(**rules))
    log = {SOURCE: np.column_stack([1200.0 * np.arange(len(u_pu)), u_pu, sigma_pu + 0 * u_pu])}
    return source_changes_pu(campaign, log, hours, np.array([0.95]))[0]


def test_the_sources_change_is_learned_for_the_periods_length():
    assert rise_pu(WALK_PU[:1], hours=1) == pytest.approx(1.645 * 0.005, rel=0.001)
    assert rise_pu(WALK_PU) == pytest.approx(1.645 * 0.001, rel=0.12)
    assert rise_pu(WALK_PU, hours=4 / 3) == pytest.approx(1.645 * 0.002, rel=0.15)
    assert rise_pu(10 * WALK_PU) == pytest.approx(1.645 * 0.01, rel=0.12)


def test_steps_of_a_tap_changer_upstream_are_covered_whole():
    assert rise_pu(0.0125 * (np.arange(400) // 7 % 2)) == pytest.approx(0.0125)


def test_neither_a_source_that_is_not_measured_nor_a_given_figure_is_learned_away():
    usual_pu = 1.645 * 0.005
    assert rise_pu(WALK_PU / 10, 1, sigma_pu=0.015) == pytest.approx(usual_pu, rel=0.001)
    assert rise_pu(WALK_PU, 1, source_change_pu=0.005) == pytest.approx(usual_pu, rel=0.001)
    assert rise_pu(10 * WALK_PU, 1, source_change_pu=0.005) > 2 * usual_pu


@pytest.mark.parametrize("gaps", [False, True])
def test_the_totals_outlook_follows_the_weather_with_honest_intervals(tmp_path, gaps):
    campaign = chain(3).campaign(tmp_path, [2], uncertainty={}, dispatch_every_min=60)
    random, hours = np.random.default_rng(1), np.arange(-672, 80)
    weather = np.convolve(random.normal(0, 0.03, len(hours)), 0.9 ** np.arange(60))[: len(hours)]
    usual_kw = 100 + 40 * np.sin(2 * np.pi * hours / 24)
    p_kw = (usual_kw * (1 + weather))[:, None] * random.normal(1, 0.03, (len(hours), 3))
    total_kw, starts_s = p_kw.sum(axis=1), MIDNIGHT.timestamp() + 3600.0 * hours
    read = (hours < 0) & ~(gaps & (hours % 24 == 5) | gaps & (hours // 30 == -4))
    history = MeterHistory(
        buses=("1", "2", "3"), ends_s=starts_s[read] + 3600, interval_s=3600, p_kw=p_kw[read]
    )
    levels = np.column_stack([starts_s + 1800, total_kw / total_kw[read].mean()])
    calibration, errors = Calibration(profiles=fit_profiles(history)), []
    for row in range(672 + 20, len(hours)):
        seen = replace(calibration, levels=tuple(map(tuple, levels[672:row])))
        at = MIDNIGHT + timedelta(hours=int(hours[row]))
        total = look_ahead(campaign, calibration=seen, at=at).outlook().total
        errors.append(
            [total.p_kw - total_kw[row], total.p_sigma_kw, 3 * usual_kw[row] - total_kw[row]]
        )
    ours_kw, sigma_kw, usual_error_kw = np.sqrt(np.mean(np.square(errors), axis=0))

    assert ours_kw < 0.75 * usual_error_kw
    assert 0.75 < ours_kw / sigma_kw < 1.2
