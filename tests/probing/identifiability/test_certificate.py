"""The certificate and the fewest-devices program, against searches through every possibility."""

from collections import Counter
from itertools import combinations, product

import networkx as nx
import numpy as np
import pytest

from orchestrator import load_campaign
from orchestrator.probing.identifiability.cover import fewest_devices
from orchestrator.probing.identifiability.matching import certify
from orchestrator.probing.situation import Situation
from tests.support.line_tables import chain, hub, random_table, table


def certificate(campaign, slots):
    return certify(Situation.of(campaign).graph, slots)


def neighbours(feeder, metered):
    """Each unmetered bus's metered neighbours, after eliminating passive buses one by one."""
    graph = nx.Graph(feeder.edges)
    for bus in set(graph) - {0, *metered, *feeder.loads_kva}:
        graph.add_edges_from(combinations(graph[bus], 2))
        graph.remove_node(bus)
    return {bus: set(graph[bus]) & set(metered) for bus in set(feeder.loads_kva) - set(metered)}


def holds_by_search(feeder, metered, data, slots):
    each = 2 if (data, slots) == ("magnitude", 1) else 1
    most = 1 if slots == 1 else slots // 2 * (2 if data == "phasor" else 1)
    choices = [combinations(near, each) for near in neighbours(feeder, metered).values()]
    return any(
        max(Counter(sum(choice, ())).values(), default=0) <= most for choice in product(*choices)
    )


def random_placement(seed, buses):
    random = np.random.default_rng(seed)
    feeder = random_table(random, int(random.integers(3, buses)))
    count = max(end for _, end in feeder.edges) + 1
    metered = random.choice(count, random.integers(1, count), replace=False).tolist()
    return feeder, metered, ["phasor", "magnitude"][seed % 2]


@pytest.mark.parametrize("seed", range(150))
def test_certificate_agrees_with_exhaustive_search(tmp_path, seed):
    feeder, metered, data = random_placement(seed, 12)
    graph = Situation.of(feeder.campaign(tmp_path, meters=metered, data=data)).graph
    near = neighbours(feeder, metered)
    counts = [1, *range(2, 24, 2)]
    least = next((t for t in counts if holds_by_search(feeder, metered, data, t)), None)
    for slots in (1, 2, 3, 4, 6):
        found = certify(graph, slots)
        assert (found.holds, found.min_slots) == (
            holds_by_search(feeder, metered, data, slots),
            least,
        )
        uses = Counter((match.part, meter) for match in found.matching for meter in match.metered)
        assert max(uses.values(), default=0) <= (2 if found.number == 1 else 1)
        assert all(part <= max(slots // 2, 1) for part, _ in uses)
        for match in found.matching:
            assert set(map(int, match.metered)) <= near[int(match.unmetered)]
        assert (len(found.matching) == len(near)) == found.holds
        per_meter = {1: slots // 2 * 2, 2: slots // 2, 3: 1, 4: 0.5}[found.number]
        for short in found.bottlenecks:
            offered = set().union(*(near[int(bus)] for bus in short.unmetered))
            assert offered == set(map(int, short.metered))
            assert per_meter * len(offered) < len(short.unmetered)


@pytest.mark.parametrize("seed", range(60))
def test_fewest_devices_agrees_with_exhaustive_search(tmp_path, seed):
    feeder, metered, data = random_placement(seed, 11)
    metered, slots = metered[:2], [1, 2, 4][seed % 3]
    graph = Situation.of(feeder.campaign(tmp_path, meters=metered, data=data)).graph
    buses, at_least = fewest_devices(graph, slots, reads_angle=data == "phasor", time_limit_s=60)
    free = set(nx.Graph(feeder.edges)) - set(metered)
    assert holds_by_search(feeder, [*metered, *map(int, buses)], data, slots)
    assert at_least == len(buses)
    for fewer in combinations(free, len(buses) - 1) if buses else ():
        assert not holds_by_search(feeder, [*metered, *fewer], data, slots)


def test_advice_with_no_time_still_earns_the_certificate(tmp_path):
    feeder = chain(12)
    graph = Situation.of(feeder.campaign(tmp_path)).graph
    buses, at_least = fewest_devices(graph, 2, reads_angle=True, time_limit_s=0)
    assert holds_by_search(feeder, [0, *map(int, buses)], "phasor", 2)
    assert 1 <= at_least <= 4 <= len(buses)


def test_search_goes_on_after_the_first_failure(tmp_path):
    assert certificate(hub(5).campaign(tmp_path, [1]), 2).min_slots == 6


@pytest.mark.parametrize(("leaves", "least"), [(1, 1), (2, 2), (3, 4)])
def test_the_bound_on_slots_is_rounded_up_to_even(tmp_path, leaves, least):
    assert certificate(hub(leaves).campaign(tmp_path, [1]), 2).min_slots == least


def test_one_leaf_needs_two_slots_of_magnitudes(tmp_path):
    assert certificate(hub(1).campaign(tmp_path, [1], data="magnitude"), 1).min_slots == 2


def test_an_odd_count_is_certified_by_the_even_one_below(tmp_path):
    campaign = hub(3).campaign(tmp_path, [1])
    assert [certificate(campaign, slots).holds for slots in (3, 4, 5)] == [False, True, True]


@pytest.mark.parametrize(("length", "meters", "holds"), [(2, [0, 2], True), (4, [0, 2, 4], False)])
def test_theorem_4_needs_two_whole_neighbours_each(tmp_path, length, meters, holds):
    found = certificate(chain(length).campaign(tmp_path, meters=meters, data="magnitude"), 1)
    assert (found.number, found.holds) == (4, holds)


def test_a_device_with_angle_counts_double_in_a_mixed_campaign(tmp_path):
    def least(has_angle):
        campaign = hub(4).campaign(tmp_path, [1], data="magnitude")
        inverter = campaign.inverters[0].model_copy(update={"has_angle": has_angle})
        return certificate(campaign.model_copy(update={"inverters": (inverter,)}), 2).min_slots

    assert (least(True), least(False)) == (4, 8)


def test_a_stiff_source_with_no_meter_joins_nothing(tmp_path):
    found = certificate(table([(0, 1), (0, 2)]).campaign(tmp_path, meters=[1]), 2)
    assert [(short.unmetered, short.metered) for short in found.bottlenecks] == [(("2",), ())]


def test_an_unbalanced_feeder_is_matched_node_by_node(shared):
    campaign = load_campaign(shared / "cases/ieee123-phasor-pmu/campaign.yaml")
    # Each is the far end of a one-phase lateral, behind another unmetered load.
    short = [node for each in certificate(campaign, 6).bottlenecks for node in each.unmetered]
    assert short == ["39.b", "59.b", "71.a"]
