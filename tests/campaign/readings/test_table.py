import math

import pytest

from orchestrator import InputError, read_readings
from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.readings.table import read_cycles
from tests.support.table_variants import VARIANTS, save_variant

HEADER = "slot,bus,phase,u_pu,theta_deg,p_kw,q_kvar\n"
CLEAN = HEADER + "1,mill,a,0.998,-1.25,-120.5,-30\n1,mill,b,1.002,,-98.25,\n2,671,c,1,119.5,40,7\n"
EXPECTED = [
    Reading(1, "mill", "a", 0.998, -1.25, -120.5, -30),
    Reading(1, "mill", "b", 1.002, None, -98.25, None),
    Reading(2, "671", "c", 1, 119.5, 40, 7),
]


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "readings.csv").write_text(text)
        return read_readings(tmp_path / "readings.csv")

    return read


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_clean_files_readings(tmp_path, variant):
    assert read_readings(save_variant(tmp_path / "readings.csv", CLEAN, variant)) == EXPECTED


@pytest.mark.parametrize("labels", ["A B C", "L1 l2 L3", "1 2 3", "1.0 2.0 3.0", "AN B-N CN"])
def test_phase_labels(read, labels):
    rows = "".join(f"1,x,{label},1,0,0,0\n" for label in labels.split())
    assert [reading.phase for reading in read(HEADER + rows)] == ["a", "b", "c"]


def test_units_in_the_header_are_converted(read):
    [reading] = read("Slot;Bus;U (%);Angle [rad];P (W);q_mvar\n1;x;98,5;0,5;-1500;0,25")
    assert (reading.u_pu, reading.theta_deg) == pytest.approx((0.985, math.degrees(0.5)))
    assert (reading.phase, reading.p_kw, reading.q_kvar) == ("", -1.5, 250)


@pytest.mark.parametrize("blank", ["NaN", "N/A", "-", "NULL"])
def test_words_for_a_missing_value(read, blank):
    assert read(f"{HEADER}1,x,,1,{blank},2,3") == [Reading(1, "x", "", 1, None, 2, 3)]


def test_the_services_own_export_is_read_back(read):
    text = "slot,bus,u_pu,p_kw,q_kvar,valid\n1,'-x,1,2,3,True\n1,y,1,2,3,False"
    assert read(text) == [Reading(1, "-x", "", 1, None, 2, 3)]


def test_an_export_pasted_in_twice_counts_once(read):
    assert read(CLEAN + CLEAN) == EXPECTED


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,mill,A,0.998,-1.25,-121,-30", "disagrees with row 2 on slot 1 at bus 'mill'"),
        ("0,x,a,1,0,0,0", "slot is 0. Count slots in whole numbers from 1"),
        ("1.5,x,a,1,0,0,0", "slot is 1.5"),
        ("1,,a,1,0,0,0", "bus is empty"),
        ("1,x,ab,1,0,0,0", "phase 'ab' is not known"),
        ("1,x,a,1,0,#DIV/0!,0", "p_kw: '#DIV/0!' is not a number"),
        ("1,x,a,1,0", "only 5 cells under 7 headings"),
    ],
)
def test_faults_name_their_row(read, row, message):
    with pytest.raises(InputError, match=f"readings.csv, row 5: {message}"):
        read(CLEAN + row)


def test_cycles_come_in_time_order_whatever_their_zone(tmp_path):
    rows = ["2024-05-01T12:20:00+02:00,1,x,1,2,0", "2024-05-01T10:00Z,1,x,1,1,0"]
    rows.append("2024-05-01 10:20:00z,2,x,1,3,0")
    (path := tmp_path / "days.csv").write_text("\n".join(["time,slot,bus,u,p,q", *rows]))
    cycles = {f"{time:%H:%M}": [r.p_kw for r in rows] for time, rows in read_cycles(path).items()}
    assert list(cycles.items()) == [("10:00", [1]), ("10:20", [2, 3])]
    with pytest.raises(InputError, match="gridprobe backtest"):
        read_readings(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slot,bus,u,p,q\n1,x,1,2,0", "no column time"),
        ("time,slot,bus,u,p,q\n2024-05-01 10:00,1,x,1,2,0", "row 2: .* names no zone"),
        ("time,slot,bus,u,p,q\n01/05/2024,1,x,1,2,0", "row 2: .* is not ISO 8601"),
    ],
)
def test_a_cycle_needs_an_unambiguous_time(tmp_path, text, message):
    (tmp_path / "days.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_cycles(tmp_path / "days.csv")
