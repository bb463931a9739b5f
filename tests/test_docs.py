"""The docs stay true to the source, and to each other."""

import re

import grimp
import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    readme, *pages = PAGES
    assert [page.name for page in pages if f"docs/{page.name}" not in readme.read_text()] == []
