"""Envelopes behind a voltage regulator, held against OpenDSS's own control."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import yaml

from orchestrator import load_campaign
from orchestrator.campaign.state import FeederState
from orchestrator.grid.relay import Relay
from orchestrator.probing.backtest import Learner
from orchestrator.probing.dispatch.bands import Band
from simulators.plant import Plant
from tests.support.plants import only

NOON = datetime(2026, 6, 1, 12, tzinfo=UTC)
FEEDER = """\
new circuit.town basekv=12.47 bus1=head mvasc3=1e4 mvasc1=1e4
new transformer.reg phases=3 windings=2 buses=(head bar) kvs=(12.47 12.47) kvas=(2e4 2e4) xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg={vreg} band=2 ptratio=60 ctprim=100 {control}
new line.east bus1=bar bus2=east r1=1.5 x1=1.5 r0=1.5 x0=1.5 c1=0 c0=0
new line.west bus1=bar bus2=west r1=5 x1=5 r0=5 x0=5 c1=0 c0=0
new load.east bus1=east kv=12.47 kw=100 kvar=20
new load.west bus1=west kv=12.47 kw=1200 kvar=300
set voltagebases=[12.47]
calcvoltagebases
"""


def town(folder, vreg=123, control=""):
    """The source is anywhere within a few percent at each cycle."""
    folder.mkdir(exist_ok=True)
    (folder / "town.dss").write_text(FEEDER.format(vreg=vreg, control=control))
    uncertainty = only(load_prior=0.02, source_error_pu=0.015, u_noise_pu=1e-4, power_noise_kw=0.1)
    campaign = {
        "name": "town",
        "feeder": "town.dss",
        "dispatch_every_min": 60,
        "uncertainty": uncertainty.model_dump(exclude={"load_model"}),
        "meters": [{"id": "head", "bus": "head"}],
        "inverters": [{"id": "bat", "bus": "east", "kind": "battery", "kva": 9000}],
    }
    (folder / "town.yaml").write_text(yaml.safe_dump(campaign))
    return load_campaign(folder / "town.yaml")


def learned(campaign, plant, cycles=30):
    learner = Learner(campaign)
    for at in (NOON + timedelta(hours=hour) for hour in range(cycles)):
        assert learner.estimate(plant.probe([{}]).readings, at).good
    return learner.period_from(at)


def extremes_pu(plant, output_kw, hours=40):
    """By hour: the lowest and highest voltage at a load, before the regulator answers or after."""
    nodes = [
        node for bus in ("east", "west") for node in plant.campaign.grid.phase_nodes[bus].values()
    ]
    found = []
    for _ in range(hours):
        plant.begin_cycle()
        before = plant.solve({"bat": output_kw})
        after = plant.circuit.solve(plant.loads_kva, np.array([output_kw + 0j]), regulate=True)
        u_pu = abs(np.array([before.voltages_pu, after.voltages_pu])[:, nodes])
        found.append((u_pu.min(), u_pu.max()))
    return np.transpose(found)


def test_a_regulator_that_is_seen_to_hold_its_band_earns_credit_even_if_the_file_is_stale(tmp_path):
    plant = Plant(town(tmp_path / "real", vreg=123))
    period = learned(town(tmp_path / "filed", vreg=122), plant)
    [envelope] = period.guidance().envelopes
    unseen = replace(period.calibration, supply={"": period.calibration.supply[""]})
    highest_pu = extremes_pu(plant, envelope.export_kw)[1]

    assert np.mean(highest_pu > 1.05) <= 0.1
    assert highest_pu.max() > 1.047
    [cautious] = replace(period, calibration=unseen).guidance().envelopes
    assert cautious.export_kw < 0.5 * envelope.export_kw


def test_a_compensator_that_taps_down_under_export_must_not_sink_another_branch(tmp_path):
    campaign = town(tmp_path, vreg=120, control="r=5 x=0")
    period = learned(campaign, plant := Plant(campaign))
    [envelope] = period.guidance().envelopes
    lowest_pu, _ = extremes_pu(plant, envelope.export_kw)

    assert str(envelope.export_bound_by).startswith("undervoltage at west")
    assert np.mean(lowest_pu < 0.95) <= 0.1
    assert lowest_pu.min() < 0.955
    assert not period.what_if({"bat": 2 * envelope.export_kw}).within_limits


def test_a_tap_that_the_utility_reports_may_still_move(tmp_path):
    campaign = town(tmp_path, vreg=120, control="r=5 x=0")
    period = learned(campaign, Plant(campaign), cycles=12)
    [tap] = period.last.estimate.controls
    told = replace(period, state=FeederState(taps={"REG": tap.value}))

    assert told.guidance().envelopes[0].export_kw == pytest.approx(
        period.guidance().envelopes[0].export_kw, rel=0.1
    )


@pytest.mark.parametrize(
    "control", ["reversible=yes", "ptphase=max", "bus=west", "ldc_z=2", "band=0"]
)
def test_a_control_that_does_more_than_hold_its_own_winding_has_no_relay(tmp_path, control):
    assert town(tmp_path, control=control).grid.transformers[0].tap.relay is None


def test_a_band_is_trusted_only_as_far_as_the_cycles_bear_it_out():
    def band(u_pu, sigma_pu=2e-4):
        rows = np.column_stack([np.arange(len(u_pu)), u_pu, np.full(len(u_pu), sigma_pu)])
        return Band.of(Relay((0,), target_pu=1.0, bandwidth_pu=0.016), rows)

    held = 1.005 + 0.008 * np.sin(np.arange(48))
    assert band(held).centre_pu(np.array([0.05, 0.95])) == pytest.approx(1.005, abs=5e-4)
    assert band(held).chance_of_holding > 0.97
    assert band(np.append(held, 1.03)).chance_of_holding == 0
    assert band(np.append(1 + 0.03 * np.sin(np.arange(48)), 1.0)).chance_of_holding < 0.5
    assert band(held, sigma_pu=0.05).chance_of_holding == 0.5
