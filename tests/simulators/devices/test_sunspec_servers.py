"""The simulated devices, as pysunspec2's own client sees them."""

import asyncio
import time

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.errors import InputError
from simulators.devices.sunspec.bench import open_bench
from simulators.live import LivePlant
from simulators.plant import NOON_S
from tests.support.plants import EXACT, example, trio


async def as_client(session, device, campaign=None, *, legacy=False):
    live = LivePlant(campaign or trio(), time_of_cycle=lambda: NOON_S)

    def run(port):
        client = SunSpecModbusClientDeviceTCP(
            slave_id=1, ipaddr="127.0.0.1", ipport=port, timeout=20
        )
        client.scan()
        session({key: found[0] for key, found in client.models.items() if isinstance(key, int)})

    async with open_bench(live, 0, legacy=legacy) as bench:
        await asyncio.to_thread(run, bench.ports[device])


def write(model, **points):
    for name, value in points.items():
        model.points[name].cvalue = value
    model.write()


def reaches(model, **points):
    deadline = time.monotonic() + 20
    while time.monotonic() < deadline:
        model.read()
        if {name: model.points[name].cvalue for name in points} == points:
            return True
        time.sleep(0.03)
    return False


async def test_a_700_series_battery_obeys_and_its_timer_reverts_it():
    def session(models):
        assert list(models) == [1, 701, 702, 704, 713, 203]
        assert not any(model.error_info for model in models.values())
        assert (models[702].WMaxRtg.cvalue, models[713].SoC.cvalue) == (100_000, 50)
        at_rest_v = models[701].LNV.cvalue
        write(models[704], WSetMod=1, WSet=40_000, WSetEna=1, VarSetMod=4, VarSet=9000, VarSetEna=1)
        assert reaches(models[701], W=40_000, Var=9000)
        assert reaches(models[203], W=-20_000, VAR=-11_000)
        assert 0 < models[701].LNV.cvalue - at_rest_v < 1
        write(models[704], WSetRvrtTms=1, VarSetRvrtTms=60)
        assert reaches(models[701], W=0, Var=9000)
        assert reaches(models[704], WSetEna=0, WSetRvrtRem=0)
        assert 30 < models[704].VarSetRvrtRem.value < 60

    await as_client(session, "bat")


async def test_legacy_pv_curtails_and_its_timer_reverts_it():
    def session(models):
        assert list(models) == [1, 103, 120, 123, 203]
        assert (models[103].W.cvalue, models[120].VArRtgQ4.cvalue) == (80_000, -100_000)
        write(models[123], WMaxLimPct=35, WMaxLim_Ena=1, VArWMaxPct=-10, VArPct_Mod=1, VArPct_Ena=1)
        assert reaches(models[103], W=35_000, VAr=-10_000)
        write(models[123], WMaxLimPct_RvrtTms=1)
        assert reaches(models[103], W=80_000, VAr=-10_000)

    await as_client(session, "pv", legacy=True)


async def test_a_legacy_battery_is_forced_by_its_rate_limits():
    def session(models):
        write(models[124], OutWRte=-30, InWRte=30, StorCtl_Mod=3)
        assert reaches(models[103], W=-30_000)
        write(models[124], OutWRte=100, InWRte=-20)
        assert reaches(models[103], W=20_000)

    await as_client(session, "bat", legacy=True)


async def test_the_output_lags_by_the_campaigns_response_time():
    slow = Inverter(id="bat", bus="6", kind="battery", kva=100, response_s=60)

    def session(models):
        write(models[704], WSetMod=1, WSet=100_000, WSetEna=1)
        time.sleep(0.1)
        models[701].read()
        assert 0 < models[701].W.cvalue < 50_000

    await as_client(session, "bat", trio(inverters=(slow,)))


async def test_a_write_to_a_measurement_or_out_of_range_is_refused():
    def session(models):
        for model, points in ((701, {"W": 10}), (704, {"WMaxLimPct": 101}), (704, {"WSetEna": 7})):
            with pytest.raises(ModbusClientException):
                write(models[model], **points)
            models[model].read()
        assert models[704].WMaxLimPct.cvalue == 100

    await as_client(session, "pv")


async def test_a_single_phase_bus_gets_single_phase_models():
    def session(models):
        assert list(models) == [1, 101, 120, 123, 201]
        assert models[201].PhVphA.cvalue == pytest.approx(230, rel=0.06)
        assert models[201].PhVphB.cvalue is None

    await as_client(session, "pv-farm", example("orchard-road", uncertainty=EXACT), legacy=True)


async def test_a_port_in_use_is_named():
    live = LivePlant(trio())
    async with open_bench(live, 0) as bench:
        with pytest.raises(InputError, match=f"Cannot listen on 127.0.0.1:{bench.ports['bat']}"):
            async with open_bench(live, bench.ports["bat"]):
                pass
