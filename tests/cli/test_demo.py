import json
import math
import signal
from datetime import datetime

import pytest

from tests.support import GRIDPROBE, gridprobe
from tests.support.processes import Process, wait_until


def rms_error(loads, truth):
    by_bus = {row["bus"]: complex(row["p_kw"], row["q_kvar"]) for row in truth}
    misses = [abs(complex(x["p_kw"], x["q_kvar"]) - by_bus[x["bus"]]) for x in loads]
    assert len(misses) == len(truth)
    return math.hypot(*misses) / math.sqrt(len(misses))


def test_three_cycles_on_ieee_34_each_beat_the_feeder_file(shared):
    feeder = shared / "feeders/ieee34/ieee34Mod1.dss"
    done = gridprobe(
        "demo", "--feeder", feeder, "--cycles", 3, "--json", "--http", "off", timeout_s=400
    )
    assert done.returncode == 0, done.stderr
    cycles = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(cycles) == 3
    for cycle in cycles:
        known = cycle["simulation"]
        error_kva = rms_error(cycle["loads"], known["true_loads"])
        assert error_kva < rms_error(known["feeder_file_loads"], known["true_loads"])
        assert known["estimate_error_kva"] == pytest.approx(error_kva)
        finished, dispatch = (
            datetime.fromisoformat(cycle[k]) for k in ("finished_at", "dispatch_at")
        )
        assert finished < dispatch


def test_the_example_tells_each_step_then_the_loads_and_stops_at_ctrl_c(tmp_path):
    with Process(tmp_path / "demo", GRIDPROBE, "demo", "--http", "127.0.0.1:0") as demo:
        wait_until(lambda: "Next cycle" in demo.stdout or not demo.running, "the first report")
        demo.signal(signal.SIGINT)
        assert demo.wait() == 0, demo.stderr
    told = [
        "Sensor grade",
        "Dashboard: http",
        "  check",
        "  plan",
        "  arm",
        "  probe",
        " ± ",
        "RMS",
    ]
    places = [demo.stdout.index(words) for words in told]
    assert places == sorted(places)
    assert "Traceback" not in demo.stderr
