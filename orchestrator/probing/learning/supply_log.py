"""The voltages that recent cycles found at the source and at each regulator's relay."""

from collections.abc import Mapping
from datetime import datetime

import numpy as np

from orchestrator.grid.feeder import RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.grid.regulation import regulated_point, relay_rows
from orchestrator.probing.estimation.results import Estimate

SupplyLog = Mapping[str, RealArray]
"""By `SOURCE` or a regulator's name, a row for each cycle: time in s, voltage and sigma in pu."""

SOURCE = ""
KEPT_S, MOST_CYCLES = 7 * 24 * 3600.0, 504


def with_cycle(log: SupplyLog, at: datetime, estimate: Estimate, flow: Flow) -> SupplyLog:
    """With one more cycle, if its estimate is good. `flow` is that estimate's own."""
    if not estimate.good:
        return log
    layout, now_s = flow.network.layout, at.timestamp()
    sigmas = {(x.bus, x.phase): x.u_sigma_pu for x in estimate.voltages}
    head = layout.feeder.nodes[layout.feeder.source.nodes[0]]
    found = {SOURCE: (estimate.source_scale, (head.bus, head.phase))}
    units = [unit for unit in layout.transformers if unit.tap and unit.tap.relay]
    relays_pu = abs(relay_rows(flow.network, units) @ flow.state).mean(axis=1)
    for unit, u_pu in zip(units, relays_pu.tolist(), strict=True):
        found[unit.name] = u_pu, regulated_point(layout.feeder, unit)
    longer = {}
    for name, (u_pu, point) in found.items():
        rows = np.vstack([log.get(name, np.empty((0, 3))), [now_s, u_pu, sigmas.get(point, 1.0)]])
        longer[name] = rows[rows[:, 0] > now_s - KEPT_S][-MOST_CYCLES:]
    return longer
