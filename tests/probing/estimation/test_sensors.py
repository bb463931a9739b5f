"""Each kind of sensor that utilities have, against a plant that OpenDSS solves."""

import numpy as np
import pytest

from orchestrator import estimate
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.probing.estimation.estimator import case_of
from orchestrator.probing.estimation.jacobian import linearise
from tests.support.cycles import configured, cycle, z_scores

ERRORS = {"theta_bias_deg": 0.02, "power_gain": 0.01, "transformer_error": 0.2}


def battery(bus, **keys):
    return Inverter(id=f"new-{bus}", bus=bus, kind="battery", kva=60, **keys)


SENSORS = {
    "a flow meter": [Meter(id="recloser", bus="crossing", line="pumps")],
    "a flow meter at a line's far end": [Meter(id="recloser", bus="pumps", line="pumps")],
    "a flow meter on a switch": [Meter(id="breaker", bus="village", line="mill_switch")],
    "a SCADA point": [Meter(id="rtu", bus="crossing", line="pumps", scada=True)],
    "only its own output": [battery("coldstore", reads="output")],
    "an output behind a site meter": [
        battery("mill", reads="output"),
        Meter(id="site", bus="mill"),
    ],
    "one phase of a wye load": [battery("coldstore", phases=["b"])],
    "one phase of a delta load": [battery("pumps", phases=["a"])],
}


def with_devices(devices, **uncertainty):
    campaign = configured("orchard-road", **ERRORS, **uncertainty)
    inverters = [each for each in devices if isinstance(each, Inverter)]
    meters = [each for each in devices if each not in inverters]
    more = {"inverters": (*campaign.inverters, *inverters), "meters": (*campaign.meters, *meters)}
    return campaign.model_copy(update=more)


def spread(result, buses):
    return np.linalg.norm([x.p_sigma_kw for x in result.loads if x.bus in buses])


@pytest.mark.parametrize("kind", SENSORS)
def test_it_fits_and_sharpens_the_loads_honestly(kind):
    campaign, plain, scores = with_devices(SENSORS[kind]), with_devices([]), []
    for seed in range(3):
        record = cycle(campaign, seed, slots=4)
        result = estimate(campaign, record.readings)
        assert (result.good, result.findings) == (True, ())
        assert {load.bus for load in result.loads} == set(record.loads)
        scores += list(z_scores(result, record.loads))
    assert np.std(scores) < 1.4
    without = estimate(plain, cycle(plain, seed, slots=4).readings)
    assert spread(result, record.loads) < 0.97 * spread(without, record.loads)


@pytest.mark.parametrize("load_model", ["stated", "learned"])
def test_the_jacobian_is_the_slope_of_the_readings(load_model):
    devices = [*SENSORS["a flow meter"], *SENSORS["one phase of a delta load"]]
    campaign = with_devices([*devices, *SENSORS["only its own output"]], load_model=load_model)
    case = case_of(campaign, cycle(campaign, slots=4).readings)
    model, rng = case.model(case.expected_loads()), np.random.default_rng(0)

    def residuals(xi):
        x = model.prior.values(xi)
        return model.residuals(x, model.flow(x))

    linear = linearise(model, model.flow(model.prior.centre), None)
    for entries in (model.x.load_p, model.x.impedances, model.x.input_gain_p, model.x.taps):
        step = np.zeros(model.prior.size)
        moved = np.unique(model.prior.factor[entries].indices)
        step[moved] = 0.02 * rng.normal(size=len(moved))
        change = linear.condensed(linear.noise.whitened(residuals(-step) - residuals(step))) / 2
        error = np.linalg.norm(change - linear.jacobian @ step) / np.linalg.norm(change)
        assert error < (0.002 if load_model == "stated" else 0.05)  # first order only, if learned
