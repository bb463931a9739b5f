import asyncio
import cmath
import math
import shutil
import struct
import subprocess
import time
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.agent.driver import DeviceError, InverterDriver
from orchestrator.agent.drivers.pmu import frames
from orchestrator.agent.drivers.pmu.angles import Pmu, PmuSettings, with_pmu
from orchestrator.agent.drivers.pmu.frames import Command, Frame, Kind
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.messages import PhaseValues
from simulators.agents.drivers import driver_for
from simulators.devices.pmu import serve_pmu
from simulators.live import LivePlant
from tests.support.plants import EXACT, example

CHANNELS = {"a": "VA", "b": "VB", "c": "VC"}


@pytest.fixture
async def live():
    return LivePlant(example("orchard-road", uncertainty=EXACT))


def settings(port, **changes):
    keys = {"idcode": 1, "channels": CHANNELS, "reference": {"channel": "VREF"}, "max_age_s": 1}
    return PmuSettings(host="127.0.0.1", port=port, **keys | changes)


class Coarse:
    async def measure(self):
        return [PhaseValues(phase=phase, u_pu=1.5, p_kw=7) for phase in "abc"]


def config_frame(format_):
    """A voltage at 0.5 V a count, a current, an analog value and a digital word."""
    names = b"".join(name.ljust(16) for name in [b"VA", b"IA", b"P", *[b"bit"] * 16])
    units = struct.pack(">4I2H", 50_000, 1 << 24 | 100, 0, 0, 0, 1)
    station = b"SUB".ljust(16) + struct.pack(">5H", 7, format_, 2, 1, 1) + names + units
    return Frame(Kind.CONFIG_2, 7, 0, 0, struct.pack(">IH", 1000, 1) + station + bytes(2))


def data_frame(phasor, status=0):
    return Frame(Kind.DATA, 7, 100, 250, status.to_bytes(2) + phasor * 2 + bytes(4 + 2 + 2))


def tshark(tmp_path, exchange, *arguments):
    """Its view of frames that were wrapped in TCP, with no capture."""
    if not (shutil.which("tshark") and shutil.which("text2pcap")):
        pytest.skip("tshark is not installed")
    dump, capture = tmp_path / "frames.txt", tmp_path / "frames.pcap"
    dump.write_text("".join(f"000000 {frame.encode().hex(' ')}\n" for frame in exchange))
    subprocess.run(["text2pcap", "-q", "-T", "4712,50000", dump, capture], check=True)
    command = ["tshark", "-n", "-r", capture, *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


async def test_tshark_accepts_the_commands_configuration_and_data(live, tmp_path):
    exchange = []
    async with serve_pmu(live, 0) as port:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for command in (Command.SEND_CONFIG_2, Command.START):
            exchange.append(Frame(Kind.COMMAND, 1, 1_800_000_000, 0, command.to_bytes(2)))
            writer.write(exchange[-1].encode())
            exchange.append(await frames.read_frame(reader))
        writer.close()
    decoded = tshark(tmp_path, exchange, "-V", "-O", "synphasor")
    assert decoded.count("Checksum Status: Good") == 4
    assert "Malformed" not in decoded
    for expected in ("send CFG-2 frame", "data transmission on", "pv-school", "60.02"):
        assert expected in decoded
    ours = frames.parse_data(exchange[3], frames.parse_config(exchange[1])).volts["pv-school", "VB"]
    [line] = [line for line in decoded.splitlines() if "Phasor #2" in line and "∠" in line]
    assert f"{abs(ours):.3f}V" in line
    assert f"{math.degrees(cmath.phase(ours)):.3f}°" in line


@pytest.mark.parametrize(
    ("format_", "phasor"),
    [
        (0, struct.pack(">2h", 600, -800)),
        (frames.POLAR, struct.pack(">Hh", 1000, -9273)),
        (frames.FLOAT_PHASORS, struct.pack(">2f", 300, -400)),
        (frames.FLOAT_PHASORS | frames.POLAR, struct.pack(">2f", 500, -0.9273)),
    ],
)
def test_every_phasor_format_is_read(format_, phasor):
    data = frames.parse_data(data_frame(phasor), frames.parse_config(config_frame(format_)))
    assert data.volts == {("SUB", "VA"): pytest.approx(300 - 400j, abs=0.01)}
    assert data.time_ms == 100_250


@pytest.mark.parametrize(
    ("phasor", "status"),
    [(b"\x01\x00\x01\x00", 0x2000), (b"\x01\x00\x01\x00", 0x8000), (b"\x80\x00\x80\x00", 0)],
)
def test_an_unsynchronised_invalid_or_absent_phasor_has_no_value(phasor, status):
    data = frames.parse_data(data_frame(phasor, status), frames.parse_config(config_frame(0)))
    assert data.volts == {("SUB", "VA"): None}


def having_received(age_s=0.0, status=0, time_flags=0):
    pmu = Pmu(settings(1, channels={"a": "VA"}, reference=None, max_age_s=5))
    frame = data_frame(struct.pack(">2h", 600, -800), status)
    frame = replace(frame, second=round(time.time() - age_s), time_flags=time_flags)
    phasors = frames.parse_data(frame, frames.parse_config(config_frame(0)))
    pmu.local._frames.append((monotonic(), phasors))
    return pmu


@pytest.mark.parametrize(
    "frame", [{}, {"status": 3 << 6}, {"time_flags": 0x25}, {"status": 2 << 6 | 1 << 4}]
)
async def test_a_frame_within_ten_microseconds_is_used(frame):
    assert having_received(**frame).voltages() == {"a": 300 - 400j}


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        ({"age_s": 20}, "behind this gateway's clock"),
        ({"age_s": -20}, "ahead of this gateway's clock"),
        ({"status": 4 << 6}, "satellite clock"),
        ({"status": 7 << 6}, "satellite clock"),
        ({"status": 1 << 4}, "satellite clock"),
        ({"time_flags": 6}, "satellite clock"),
        ({"time_flags": 15}, "satellite clock"),
    ],
)
async def test_a_frame_that_has_just_arrived_is_refused_on_its_own_time(frame, cause):
    with pytest.raises(DeviceError, match=cause):
        having_received(**frame).voltages()


async def test_a_damaged_frame_is_refused():
    reader, damaged = asyncio.StreamReader(), bytearray(config_frame(0).encode())
    damaged[30] ^= 1
    reader.feed_data(damaged)
    with pytest.raises(DeviceError, match="checksum"):
        await frames.read_frame(reader)


@given(st.integers(0, 340), st.binary(max_size=8))
def test_a_body_cut_short_is_a_device_error_and_nothing_worse(length, tail):
    body = config_frame(0).body[:length] + tail
    with pytest.raises(DeviceError):
        frames.parse_data(data_frame(b""), frames.parse_config(Frame(Kind.CONFIG_2, 7, 0, 0, body)))


@pytest.mark.parametrize("reference", [{}, {"idcode": 2}])
async def test_angles_are_the_plants_once_the_turning_reference_is_taken_off(live, reference):
    async with serve_pmu(live, 0) as port:
        pmu = settings(port, reference={"channel": "VREF", **reference}, nominal_v=7200)
        async with with_pmu(Coarse(), pmu) as driver:
            measured = await driver.measure()
    for ours, true in zip(measured, live.measure("pv-school"), strict=True):
        assert (ours.theta_deg, ours.u_pu) == pytest.approx((true.theta_deg, true.u_pu), abs=1e-4)
        assert ours.p_kw == 7


async def test_a_lost_pmu_leaves_the_angle_empty_and_is_picked_up_again(live):
    async def angle_becomes(known):
        async with asyncio.timeout(20):
            while ((await driver.measure())[0].theta_deg is not None) != known:  # noqa: ASYNC110
                await asyncio.sleep(0.05)

    async with serve_pmu(live, 0) as port:
        pass
    serving = serve_pmu(live, port)
    await serving.__aenter__()
    async with with_pmu(Coarse(), settings(port, max_age_s=0.2)) as driver:
        await angle_becomes(True)
        await serving.__aexit__(None, None, None)
        await angle_becomes(False)
        assert (await driver.measure())[0].u_pu == 1.5
        async with serve_pmu(live, port):
            await angle_becomes(True)


async def test_an_inverter_with_a_pmu_is_still_an_inverter(live):
    async with serve_pmu(live, 0) as port:
        async with with_pmu(driver_for(live, live.campaign.inverters[0]), settings(port)) as driver:
            assert isinstance(driver, InverterDriver)
        async with with_pmu(Coarse(), settings(port)) as driver:
            assert not isinstance(driver, InverterDriver)
