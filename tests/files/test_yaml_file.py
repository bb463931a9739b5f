import subprocess
import sys
from contextlib import suppress
from typing import Literal

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel, ConfigDict

from orchestrator.errors import InputError
from orchestrator.files.yaml_file import read_yaml


class Part(BaseModel):
    model_config = ConfigDict(extra="forbid")
    bus: str
    kva: float = 1
    kind: Literal["pv", "battery"] = "pv"


class Whole(BaseModel):
    model_config = ConfigDict(extra="forbid")
    parts: tuple[Part, ...] = ()
    slots: int | Literal["auto"] = "auto"
    prior: float | None = 0.3
    strict: bool = False


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("yaml") / "file.yaml"

    def read(text):
        path.write_text(text)
        return read_yaml(path, Whole)

    return read


@pytest.mark.parametrize("name", ["0632", "1e3", "no", "1_000", "1.10", "12:30", "2020-01-01"])
def test_names_stay_as_typed(read, name):
    assert read(f"parts:\n- bus: {name}").parts[0].bus == name


def test_the_model_decides_what_is_a_number_or_a_flag(read):
    whole = read("parts: [{bus: a, kva: 1e3}]\nslots: 010\nprior: null\nstrict: yes")
    assert (whole.parts[0].kva, whole.slots, whole.prior, whole.strict) == (1000, 10, None, True)


def test_case_aliases_and_empty_sections_are_forgiven(read):
    whole = read("PARTS:\n- &a {Bus: Mill, kVA: 5, kind: Battery}\n- {<<: *a, Bus: b}\nSlots: AUTO")
    assert whole.parts == tuple(Part(bus=bus, kva=5, kind="battery") for bus in ("Mill", "b"))
    assert read("parts:\n").parts == ()


def test_every_error_comes_with_its_line_and_key(read):
    with pytest.raises(InputError) as error:
        read("slot: 3\nParts:\n- bus: a\n  kva: 1,5\n- kind: wind\nslots: few")
    assert sorted(problem.partition("file.yaml, ")[2] for problem in error.value.problems) == [
        "line 1, slot: unknown key. Did you mean 'slots'?",
        "line 4, parts[1].kva: '1,5' has a comma. Write a decimal point, "
        "and no thousands separator.",
        "line 5, parts[2].bus: missing. Add this key.",
        "line 5, parts[2].kind: should be 'pv' or 'battery', not 'wind'.",
        "line 6, slots: should be a valid integer or 'auto', not 'few'.",
    ]


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("slots: 1\nslots: 2", "line 2: slots is already given on line 1"),
        ("parts:\n\t- bus: a", "line 2: .*Indent with spaces"),
        ('bus: "C:\\Users\\me"', "single quotes"),
        ("parts: [{bus: a, kva: 1,5}]", "rest of a number with a comma"),
        ("slots: 1\n---\nslots: 2", "line 3: a second document"),
        ("slots: !!python/name:os.getcwd", "the tag .* is not supported"),
        ("parts: &a [*a]", r"\*a has no finished &a"),
        ("parts: " + "[" * 100, "limit of 32 levels"),
        (ALIASES, "limit of 1,000,000 values"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@given(st.from_regex(r"[!-~]+", fullmatch=True), st.floats(allow_nan=False, allow_infinity=False))
def test_what_pyyaml_writes_is_read_back(read, bus, kva):
    text = yaml.safe_dump({"parts": [{"bus": bus, "kva": kva}]})
    assert read(text).parts == (Part(bus=bus, kva=kva),)


@given(st.lists(st.sampled_from(["parts", "Bus", "<<", "&a ", "*a", ": ", "- ", *"[]{},\n ?1"])))
def test_any_text_is_read_or_refused(read, pieces):
    with suppress(InputError):
        assert isinstance(read("".join(pieces)), Whole)


def test_the_reader_needs_no_numerical_stack():
    code = "import sys, orchestrator.files.yaml_file; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
