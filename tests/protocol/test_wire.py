import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.protocol import topics, wire
from orchestrator.protocol.messages import MAX_SLOTS, PhaseValues, Poll, Result, Sample, Step

POLL = Poll(poll_id="p", epoch=1)


@pytest.mark.parametrize(
    "changes",
    [{"version": 2}, {"kind": "status"}, {"epoch": "1"}, {"epoch": 2**64}, {"poll_id": "../x"}],
)
def test_a_message_that_breaks_the_schema_is_malformed(changes):
    with pytest.raises(wire.BadMessageError) as refusal:
        wire.decode(wire.COMMANDS, json.dumps(POLL.model_dump() | changes).encode())
    assert refusal.value.cause == "malformed"


def test_a_field_from_a_later_release_is_ignored():
    payload = json.dumps(POLL.model_dump() | {"colour": "red"}).encode()
    assert wire.decode(wire.COMMANDS, payload) == POLL


@given(st.binary() | st.text().map(lambda text: json.dumps({"kind": text}).encode()))
def test_any_bytes_are_refused_by_name(payload):
    with pytest.raises(wire.BadMessageError):
        wire.decode(wire.COMMANDS, payload)


def test_the_largest_honest_result_fits_the_size_limit():
    long = -1.2345678901234567e-05
    times = {"began_at": 1797727648.9991234, "ended_at": 1797727648.9991234}
    values = {"u_pu": -long, "theta_deg": long, "p_kw": long, "q_kvar": long}
    phases = tuple(PhaseValues(phase=phase, **values) for phase in "abc")
    result = Result(
        cycle_id="x" * 128,
        outcome="done",
        steps=(Step(slot=MAX_SLOTS, **times),) * (MAX_SLOTS + 1),
        samples=(Sample(slot=MAX_SLOTS, phases=phases, **times),) * MAX_SLOTS,
    )

    assert wire.decode(wire.EVENTS, wire.encode(result)) == result


@pytest.mark.parametrize("name", ["a/b", "+", "#", "a#", "$SYS", "", "a b", "a\n", "a\0", "x" * 65])
def test_an_id_cannot_inject_separators_or_wildcards(name):
    for feeder, agent in [(name, "a"), ("north", name)]:
        with pytest.raises(ValueError, match="cannot be a topic level"):
            topics.commands(feeder, agent)
