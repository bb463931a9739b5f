"""Random plans replayed in OpenDSS, with random loads in range and random subsets acting.

python -m benchmarks.probing.replay [--plans N] [--feeders NAME ...]
"""

import argparse

import numpy as np

from benchmarks.probing.campaigns import FEEDERS, random_campaign, slots_of
from orchestrator.campaign.sections.limits import Limits
from orchestrator.campaign.sections.uncertainty import Uncertainty
from orchestrator.errors import PowerFlowError
from orchestrator.grid.ports import voltage_ports
from orchestrator.probing.capability import Capability
from orchestrator.probing.design.planner import Planner
from orchestrator.probing.situation import Situation
from simulators.plant import Plant

PLANS_PER_PLACEMENT = 20
DESIGNED_PER_PLACEMENT = 2


class Replay:
    """A campaign's limits, checked on the simulated feeder and not by the planner's model."""

    def __init__(self, campaign, random):
        self.campaign, self.random = campaign, random
        self.plant = Plant(campaign, seed=int(random.integers(2**31)))
        self.time_s = self.plant.time_s = random.uniform(0, 86400)
        self.capabilities = {
            each.id: Capability(kva=each.kva, p_kw=self.plant.nominal_kva(each).real)
            for each in campaign.inverters
        }
        ports = voltage_ports(campaign.grid)
        self._to_ports = np.zeros((len(ports), len(campaign.grid.nodes)))
        for row, port in zip(self._to_ports, ports, strict=True):
            row[list(port.weights)] = list(port.weights.values())

    def worst_shares(self, slots):
        """The largest share of its allowance that any voltage, step and current took."""
        limits = self.campaign.limits
        states = [self._state(setpoints) for setpoints in [{}, *self._as_acted(slots)]]
        u_pu, loadings = (np.array(part) for part in zip(*states, strict=True))
        rises, jumps = u_pu - u_pu[0], np.diff(u_pu, axis=0, append=u_pu[:1])
        up = np.maximum(limits.u_max_pu - u_pu[0], limits.u_margin_pu)
        down = np.maximum(u_pu[0] - limits.u_min_pu, limits.u_margin_pu)
        spare = np.maximum(1 - loadings[0], limits.rating_margin)
        return {
            "voltage": np.maximum(rises / up, -rises / down).max(),
            "step": abs(jumps).max() / limits.u_step_pu,
            "rating": ((loadings - loadings[0]) / spare).max(initial=0.0),
        }

    def _as_acted(self, slots):
        """All agents, any subset, or those that push one way; some abort part-way."""
        random, ids = self.random, list(slots[0])
        slot = slots[random.integers(len(slots))]
        way = np.exp(2j * np.pi * random.random())
        pushing = [((slot[id_] - self.capabilities[id_].p_kw) * way).real > 0 for id_ in ids]
        acting = random.choice([np.ones(len(ids)), random.random(len(ids)) < 0.5, pushing])
        ends = np.where(random.random(len(ids)) < 0.2, random.integers(len(slots)), len(slots))
        return [
            {id_: now[id_] for id_, end in zip(ids, ends * acting, strict=True) if number < end}
            for number, now in enumerate(slots)
        ]

    def _state(self, setpoints):
        flow = self.plant.solve(setpoints)
        return abs(self._to_ports @ flow.voltages_pu), list(self.plant.circuit.loadings().values())

    def settle(self):
        """Draws loads and lets the regulators act; False if the feeder cannot carry them.

        The loads share a common level, so that the range's edges are reached too.
        """
        random, limits, loads = self.random, self.campaign.limits, self.campaign.grid.loads
        common, own = random.uniform(-1, 1, (2, 1)), random.uniform(-1, 1, (2, len(loads)))
        p, q = np.clip(1.5 * common + own, -1, 1) * limits.load_range * [x.kva for x in loads]
        source_range = limits.model_sigmas * self.campaign.uncertainty.source_error_pu
        try:
            self.plant.begin_cycle(
                self.time_s,
                loads_kva=self.plant.loads.filed_kva + p + 1j * q,
                source_scale=1 + random.uniform(-source_range, source_range),
            )
        except PowerFlowError:
            return False
        return True


def replay_placement(name, random, plans, designed):
    """Yields each plan's worst shares, or None where the feeder collapsed with no probe."""
    campaign = random_campaign(
        name,
        random,
        slots=6,
        uncertainty=Uncertainty(load_prior=0.3, source_error_pu=random.choice([0.0, 0.02])),
        limits=Limits(
            u_margin_pu=random.choice([0.005, 0.01]),
            u_step_pu=random.choice([0.005, 0.02]),
            load_range=random.choice([0.2, 0.5]),
        ),
    )
    replay = Replay(campaign, random)
    planner = Planner(Situation.of(campaign, replay.capabilities))
    for number in range(plans):
        probe = planner.design(number) if number < designed else planner.feasible.sample(6, random)
        slots = slots_of(planner.plan(probe))
        while not replay.settle():
            yield None
        yield replay.worst_shares(slots)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plans", type=int, default=500, help="for each feeder")
    parser.add_argument("--feeders", nargs="+", choices=FEEDERS, default=["ieee34", "ieee123"])
    arguments = parser.parse_args()
    print("| Feeder | Plans | Broke a limit | Voltage | Step | Rating | Loads redrawn |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in arguments.feeders:
        results = [
            shares
            for random in map(np.random.default_rng, range(arguments.plans // PLANS_PER_PLACEMENT))
            for shares in replay_placement(
                name, random, PLANS_PER_PLACEMENT, DESIGNED_PER_PLACEMENT
            )
        ]
        played = [shares for shares in results if shares]
        broken = sum(max(shares.values()) > 1 for shares in played)
        worst = " | ".join(f"{max(x[kind] for x in played):.0%}" for kind in played[0])
        print(f"| {name} | {len(played)} | {broken} | {worst} | {len(results) - len(played)} |")


if __name__ == "__main__":
    main()
