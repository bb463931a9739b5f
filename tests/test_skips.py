"""In CI a skip fails, unless it is for want of ../shared and there is no such folder."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import NO_SHARED, ROOT

TESTS = f"""
import pytest
def test_needs_shared(shared): pass
def test_claims_to(): pytest.skip({NO_SHARED!r})
def test_needs_a_program(): pytest.skip("mosquitto is not installed")
"""


@pytest.mark.parametrize(("has_shared", "outcomes"), [(True, ".FF"), (False, "ssF")])
def test_which_skips_fail(has_shared, outcomes, tmp_path):
    clone = tmp_path / "clone"
    (clone / "tests/support").mkdir(parents=True)
    for name in ("__init__.py", "conftest.py", "support/__init__.py"):
        shutil.copy(ROOT / "tests" / name, clone / "tests" / name)
    (clone / "tests/test_some.py").write_text(TESTS)
    if has_shared:
        (tmp_path / "shared").mkdir()

    plain = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": ""}
    settings = os.environ | plain | {"CI": "true"}
    command = [sys.executable, "-m", "pytest", "-q"]
    result = subprocess.run(command, cwd=clone, env=settings, capture_output=True, text=True)

    assert result.stdout.split()[0] == outcomes, result
