"""Error and coverage of the load estimates on simulated feeders with every imperfection on."""

import argparse
from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta

import numpy as np

from benchmarks.estimation.peers import Pandapower
from benchmarks.estimation.setups import FEEDERS, GRADES, imperfect_campaign
from orchestrator.probing.estimation.estimator import estimate, estimate_and_learn
from orchestrator.probing.estimation.expected import expect
from orchestrator.probing.situation import Situation
from simulators.plant import Plant
from tests.support.cycles import random_probes, z_scores

CYCLE_S, CYCLES_A_DAY, SLOTS = 1200, 72, 8
MIDNIGHT = datetime(2026, 1, 1, tzinfo=UTC)


def filed_loads(campaign):
    by_bus = defaultdict(complex)
    for load in campaign.grid.loads:
        by_bus[load.bus] += complex(load.p_kw, load.q_kvar)
    return by_bus


class Scores:
    def __init__(self, campaign):
        self._filed = filed_loads(campaign)
        self._shares, self._z_scores = defaultdict(list), defaultdict(list)
        self._refused, self._alarms = Counter(), Counter()

    def add_guess(self, method, guess, truth):
        self._shares[method] += [(guess[bus] - truth[bus]) / self._filed[bus] for bus in truth]

    def add_file(self, truth):
        self.add_guess("the feeder file", self._filed, truth)

    def add(self, method, result, truth):
        self._alarms[method] += bool(result.findings)
        if not result.good:
            self._refused[method] += 1
            return
        self.add_guess(method, {x.bus: complex(x.p_kw, x.q_kvar) for x in result.loads}, truth)
        self._z_scores[method] += list(z_scores(result, truth))

    def print(self):
        for method, shares in self._shares.items():
            line = f"  {method:38} error {np.sqrt(np.mean(np.abs(shares) ** 2) / 2):6.1%}"
            if scores := self._z_scores[method]:
                line += f"  coverage {np.mean(np.abs(scores) < 1.96):.1%}"
                line += f"  refused {self._refused[method]}  with findings {self._alarms[method]}"
            print(line, flush=True)


def first_cycles(campaign, cycles):
    """Each cycle is on a feeder of its own, with new line errors, biases and loads."""
    scores = Scores(campaign)
    peer = Pandapower(campaign) if campaign.grid.balanced else None
    for seed in range(cycles):
        plant, rng = Plant(campaign, seed), np.random.default_rng([1, seed])
        time_s = rng.uniform(0, 86400)
        for method, slots in (
            ("one snapshot", [{}]),
            ("as many readings, no probing", [{}] * SLOTS),
            ("probing", random_probes(campaign, rng, SLOTS)),
        ):
            record = plant.probe(slots, time_s)
            if len(slots) == 1:
                scores.add_file(record.loads)
            if peer and len(slots) == 1:
                peer.measure(record.readings)
                by_node, nodes = peer.estimate(), campaign.grid.phase_nodes
                guess = {bus: by_node[nodes[bus][""]] for bus in record.loads}
                scores.add_guess("pandapower, one snapshot", guess, record.loads)
            scores.add(method, estimate(campaign, record.readings), record.loads)
    scores.print()


def after_a_day(campaign, cycles, plants):
    """The cycles that follow a day of learning, and the same cycles as if each were the first."""
    scores = Scores(campaign)
    for seed in range(plants):
        plant, rng = Plant(campaign, 1000 + seed), np.random.default_rng([2, seed])
        calibration = None
        for cycle in range(CYCLES_A_DAY + cycles // plants):
            record = plant.probe(random_probes(campaign, rng, SLOTS), cycle * CYCLE_S)
            at = MIDNIGHT + timedelta(seconds=cycle * CYCLE_S)
            result, learned = estimate_and_learn(
                campaign, record.readings, at=at, calibration=calibration
            )
            calibration = learned or calibration
            if cycle >= CYCLES_A_DAY:
                scores.add("probing, after a day of learning", result, record.loads)
                afresh = estimate(campaign, record.readings)
                scores.add("the same cycles, nothing learned", afresh, record.loads)
    scores.print()


def limits_of_learning(campaign):
    """The expected error if what learning is after were known exactly."""
    probes = random_probes(campaign, np.random.default_rng(0), SLOTS)
    outputs_kva = np.array([list(slot.values()) for slot in probes])
    exact = {}
    for label, keys in (
        ("nothing", []),
        ("lines and exponents", ["line_error", "load_exponent_sigma"]),
        ("biases too", ["u_bias_pu"]),
    ):
        exact |= dict.fromkeys(keys, 0.0)
        known = campaign.model_copy(
            update={"uncertainty": campaign.uncertainty.model_copy(update=exact)}
        )
        expected = expect(Situation.of(known), outputs_kva)
        filed = filed_loads(campaign)
        shares = [
            rows / abs(filed[bus]) for bus, rows in expected.by_bus(expected.errors()).items()
        ]
        error = np.sqrt(np.mean(np.square(shares).sum(axis=2)))
        print(f"  {'expected, knowing ' + label:38} error {error:6.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeder", choices=FEEDERS, action="append")
    parser.add_argument("--grade", choices=GRADES, default="pmu")
    parser.add_argument("--cycles", type=int, default=200)
    parser.add_argument("--days", type=int, default=10, help="each on a feeder of its own")
    args = parser.parse_args()
    for name in args.feeder or FEEDERS:
        print(f"{name}, {args.grade} sensors, {args.cycles} cycles")
        campaign = imperfect_campaign(name, args.grade)
        first_cycles(campaign, args.cycles)
        after_a_day(campaign, args.cycles, args.days)
        limits_of_learning(campaign)


if __name__ == "__main__":
    main()
