"""The docs stay true to the source, and to each other."""

import re

import grimp
import pytest

from orchestrator.agent.drivers.der.settings import DeviceSettings
from orchestrator.agent.drivers.pmu.angles import PmuSettings
from orchestrator.agent.drivers.sunspec.profile import Habits
from orchestrator.agent.drivers.sunspec.quirks import Quirks
from orchestrator.agent.limits import AgentLimits
from orchestrator.campaign.model import CampaignFile
from orchestrator.campaign.sections.devices import Inverter
from orchestrator.campaign.sections.envelope_rules import EnvelopeRules
from orchestrator.campaign.sections.limits import Limits
from orchestrator.campaign.sections.operation import Blackout
from orchestrator.campaign.sections.uncertainty import Learning, Uncertainty
from tests.support import ROOT

MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [*sorted(ROOT.glob("*.md")), *MANUAL]


def test_the_table_of_packages_matches_the_imports():
    graph = grimp.build_graph("orchestrator", "simulators", cache_dir=None)
    inner = [path.parent.name for path in ROOT.glob("orchestrator/*/__init__.py")]
    modules = {name: f"orchestrator.{name}" for name in inner} | {"simulators": "simulators"}
    actual = {
        name: {
            other
            for other, imported in modules.items()
            if other != name
            and graph.direct_import_exists(importer=module, imported=imported, as_packages=True)
        }
        for name, module in modules.items()
    }
    table = (ROOT / "docs" / "architecture.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \|[^|]+\|([^|]*)\|$", table, flags=re.MULTILINE)
    assert {name: set(re.findall(r"\w+", imports)) for name, imports in rows} == actual


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in MANUAL if f"docs/{page.name}" not in readme] == []


def documented_defaults(page, heading):
    """By key, from the first table under `heading` that has a column Default."""
    text = (ROOT / "docs" / page).read_text().partition(heading)[2]
    table = re.search(r"\| Default \|.*\n.*\n((?:\|.*\n)+)", text)[1]
    for row in table.splitlines():
        keys, defaults = row.split("|")[1:3]
        keys, defaults = re.findall(r"`(\w+)`", keys), defaults.strip().split(", ")
        # One default serves all its keys. If there are too few, the first keys have none.
        defaults = defaults * len(keys) if len(defaults) == 1 else [""] * len(keys) + defaults
        yield from zip(keys, defaults[len(defaults) - len(keys) :], strict=True)


@pytest.mark.parametrize(
    ("page", "heading", "model"),
    [
        ("campaign.md", "## Keys", CampaignFile),
        ("campaign.md", "### Devices", Inverter),
        ("campaign.md", "### Uncertainty", Uncertainty),
        ("campaign.md", "### Limits", Limits),
        ("campaign.md", "### Envelopes", EnvelopeRules),
        ("campaign.md", "### Learning", Learning),
        ("campaign.md", "### Blackouts", Blackout),
        ("safety.md", "## 2.", AgentLimits),
        ("devices.md", "## The agent's file", DeviceSettings),
        ("drivers.md", "### Quirks", Quirks),
        ("drivers.md", "## Angles", PmuSettings),
        ("hardware-in-the-loop.md", "## Rehearsing", Habits),
    ],
)
def test_a_table_of_keys_has_every_key_with_its_default(page, heading, model):
    documented = dict(documented_defaults(page, heading))
    assert documented.keys() == model.model_fields.keys()
    for key, field in model.model_fields.items():
        shown = documented[key].strip('`"')
        if isinstance(field.default, bool):
            assert shown == str(field.default).lower(), key
        elif isinstance(field.default, int | float) and (field.default or shown[:1].isdigit()):
            assert float(shown) == field.default, key
        elif isinstance(field.default, str):
            assert shown in (field.default, "as above"), key
