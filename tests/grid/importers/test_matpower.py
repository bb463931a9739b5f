from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.errors import InputError
from orchestrator.grid.importers import read_feeder
from tests.support.reference_solvers import largest_difference_pu

CASE = """function mpc = three
%THREE  A comment with 'quotes', [brackets] and ; in it.
mpc.version = '2';
mpc.baseMVA = 20/2;
mpc.bus = [  % bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
    1  3  0    0    0  0    1  1  0  11  1  1.1  0.9;
    2  1  0.8  0.3  0  0.2  1  1  0  11  1  1.1  0.9
    7, 1, 0.5, 0.2, 0, 0,   1, 1, 0, 11, 1, ... wrapped
          1.1, 0.9;
];
mpc.gen = [1 0 0 Inf -Inf 1.02 10 1 10 0];
mpc.branch = [
    1  2  0.05  0.08  0.002  4  0  0  0  0  1  -360  360;
    2  7  0.09  0.07  0      0  0  0  0  0  1  -360  360;
    1  7  0.10  0.10  0      0  0  0  0  0  0  -360  360;
];
mpc.bus_name = {'Main; 50% loaded'; 'Mill'; 'Farm'};
%{
mpc.baseMVA = 1;
%}
"""


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("matpower") / "three.m"

    def write(text):
        path.write_text(text)
        return path

    return write


def test_tables_become_a_feeder(write):
    feeder = read_feeder(write(CASE))
    assert [(x.bus, x.p_kw, x.q_kvar) for x in feeder.loads] == [("2", 800, 300), ("7", 500, 200)]
    lines = [(line.name, line.closed, line.rating_kva) for line in feeder.lines]
    assert lines == [("1-2", True, 4000), ("2-7", True, None), ("1-7", False, None)]
    assert feeder.lines[0].impedance.item() == pytest.approx((0.05 + 0.08j) / 10_000)
    assert feeder.source.voltage_pu.item() == 1.02


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"0      0  0  0  0  0  1": "0 0 0 0 0.975 30 1"},
        {"7, 1,": "7, 2,", "10 0];": "10 0; 7 0.2 0 9 -9 1.015 10 1 10 0];"},
        {"10 0];": "10 0; 7 0.2 0.1 9 -9 1 10 1 10 0];"},
    ],
    ids=["plain", "phase shifter", "held voltage", "fixed generator"],
)
def test_agrees_with_an_independent_solver(write, changes):
    text = CASE
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    assert largest_difference_pu(read_feeder(write(text)), write(text)) < 1e-7


def test_closing_conversions_are_applied(write):
    conversions = """
        define_constants;
        Zbase = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) ./ Zbase;
        mpc.bus(:, 4) = mpc.bus(:, 3) * tan(acos(0.8));
    """
    feeder = read_feeder(write(CASE + conversions))
    assert feeder.lines[0].impedance.item() * 11**2 * 1000 == pytest.approx(0.05 + 0.08j)
    assert feeder.loads[0].q_kvar == pytest.approx(600)


@pytest.mark.parametrize(
    "statement",
    [
        "system('ls');",
        "mpc = scale_load(2, mpc);",
        "for i = 1:3",
        "mpc.bus(mpc.bus(:, 1) > 1, PD) = 0;",
        "mpc.bus(:, PD) = mpc.bus(:, PD) * unknown;",
        "x = " + "(" * 500 + "1" + ")" * 500,
    ],
    ids=lambda statement: statement[:20],
)
def test_any_other_code_is_refused_by_line(write, statement):
    with pytest.raises(InputError, match=r"three\.m, line 21: cannot apply"):
        read_feeder(write(CASE + statement))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.2  1  1  0  11", "0.2  1  1  0  0", "bus 2: has no base voltage"),
        ("2  7  0.09", "2  8  0.09", "branch, row 2: bus 8 is not in mpc.bus"),
        ("7, 1, 0.5,", "7, 1,", "row 3 has 12 values"),
        ("7, 1,", "2, 1,", "bus 2: is listed twice"),
        ("1  3  0 ", "1  1  0 ", "no source in service"),
        ("0.8  0.3", "NaN  0.3", "row 2: PD is nan"),
        ("mpc.gen =", "mpc.generators =", "needs a table mpc.gen"),
        ("mpc.version", "mpc.dcline = [2 7 1];\nmpc.version", "dcline 1: a DC line"),
    ],
)
def test_faults_are_named(write, old, new, message):
    with pytest.raises(InputError, match=message):
        read_feeder(write(CASE.replace(old, new)))


@given(st.integers(0, len(CASE)), st.integers(0, 12), st.text("[]();=0-.e%'\n x", max_size=3))
def test_a_damaged_file_is_read_or_refused(write, start, length, insert):
    with suppress(InputError):
        assert read_feeder(write(CASE[:start] + insert + CASE[start + length :])).lines
