"""Where buses are drawn."""

from dataclasses import replace
from math import dist

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.campaign.starter.starter import starter_campaign
from orchestrator.grid.feeder import Line, Node
from orchestrator.web.diagram import diagram_of
from tests.support.web import weekly_campaign

ONE = np.ones((1, 1), complex)


def tree(parents, **fields):
    campaign = weekly_campaign()
    nodes = tuple(Node(f"bus-{n}", "", 11.0) for n in range(len(parents) + 1))
    lines = tuple(Line(f"l{n}", (p % n,), (n,), ONE, ONE) for n, p in enumerate(parents, start=1))
    grid = replace(campaign.grid, nodes=nodes, lines=lines, **fields)
    return diagram_of(campaign.model_copy(update={"grid": grid}))


@given(st.lists(st.integers(0, 1000), min_size=3, max_size=60))
def test_in_a_schematic_no_buses_meet_and_no_lines_cross(parents):
    diagram = tree(parents)
    owners = {(bus.x, bus.y): bus.name for bus in diagram.buses}
    assert len(owners) == len(diagram.buses)
    for branch in diagram.branches:
        parent, child = (diagram.buses[end] for end in branch.ends)
        assert child.x == parent.x + 1
        low, high = sorted((int(parent.y), int(child.y)))
        for y in range(low, high + 1):  # the drop from the parent to its lateral's row
            assert owners.setdefault((parent.x, y), parent.name) == parent.name


def test_a_long_feeder_needs_no_recursion():
    assert tree(range(3000)).buses[-1].x == 3000


def test_buses_without_coordinates_go_beside_their_neighbour():
    diagram = tree([0, 1, 2], coordinates={"bus-1": (0, 0), "bus-2": (100, 0)})
    places = [(bus.x, bus.y) for bus in diagram.buses]
    assert diagram.geographic
    assert places[1:3] == [(0, 0), (100, 0)]
    assert 0 < dist(places[0], places[1]) < 50 > dist(places[3], places[2]) > 0


def test_coordinates_that_are_all_the_same_are_not_believed():
    assert not tree([0, 1, 2], coordinates={f"bus-{n}": (0, 0) for n in range(4)}).geographic


def test_ieee13_has_its_transformers_and_phases(shared):
    diagram = diagram_of(starter_campaign(shared / "feeders/ieee13/IEEE13Nodeckt.dss"))
    branches = {branch.name: branch for branch in diagram.branches}
    assert diagram.geographic
    assert [branches[name].phases for name in ("650632", "632645", "684611")] == [3, 2, 1]
    assert (branches["xfm1"].kind, branches["671692"].kind) == ("transformer", "switch")
