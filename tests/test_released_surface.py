"""What programs written against 0.1.0 rely on is all still there."""

import json
from importlib import import_module

import httpx
import pytest
from typer.main import get_command

from orchestrator.cli.app import app
from orchestrator.protocol.asyncapi import asyncapi_document
from tests.support.web import served, weekly_campaign

DOCUMENTED = {
    "orchestrator": (
        "GridprobeError InputError backtest check estimate load_campaign look_ahead read_readings"
    ),
    "orchestrator.agent.drivers.sunspec": "PLUGIN",
    "orchestrator.cli.app": "main",
    "orchestrator.agent.drivers.plugin": "DriverPlugin Settings",
    "orchestrator.protocol.broker": "Broker",
    "orchestrator.service.numerics": "Numerics",
    "orchestrator.service.run": "open_service",
    "simulators.plant": "Plant",
    "simulators.pytest_plugin": "gridprobe_campaign gridprobe_cycle",
}


@pytest.fixture(scope="module")
def released(shared):
    return json.loads((shared / "released/04ff0cd/surface.json").read_text())


def lost(old, new, place=""):
    """The places of `old` that `new` lacks or has changed. Prose may change, and lists grow."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old.keys() - {"description", "summary", "title", "info"}:
            here = f"{place}/{key}"
            yield from lost(old[key], new[key], here) if key in new else [here]
    elif isinstance(old, list) and isinstance(new, list):
        for item in old:
            if all(any(lost(item, other, place)) for other in new):
                yield f"{place}: {item}"
    elif old != new:
        yield f"{place}: {old!r} is now {new!r}"


def test_commands_and_flags(released):
    root = get_command(app)
    now = {
        name: {
            " ".join(each.opts): {
                "required": each.required,
                "default": None if each.default is None else str(each.default),
                "env": each.envvar,
            }
            for each in command.params
        }
        for name, command in {"": root, **root.commands}.items()
    }
    assert list(lost(released["cli"], now)) == []
    for name, old in released["cli"].items():
        assert [
            flag for flag, new in now[name].items() if new["required"] and flag not in old
        ] == []


def test_messages(released):
    assert list(lost(released["asyncapi"], asyncapi_document())) == []


async def test_routes_and_metrics(released, tmp_path):
    async with served(tmp_path, [weekly_campaign()]) as site, httpx.AsyncClient() as client:
        routes, metrics = [await client.get(site.url + x) for x in ("/openapi.json", "/metrics")]
    assert list(lost(released["openapi"], routes.json())) == []
    kinds = dict(line.split()[2:] for line in metrics.text.splitlines() if line[:6] == "# TYPE")
    assert list(lost(released["metrics"], kinds)) == []


@pytest.mark.parametrize("module", DOCUMENTED)
def test_python_paths_that_the_docs_showed(module):
    assert [x for x in DOCUMENTED[module].split() if not hasattr(import_module(module), x)] == []
