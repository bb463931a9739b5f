"""The demo's campaign, on a schedule compressed to seconds."""

import math
import time
from importlib.resources import files
from pathlib import Path

from orchestrator.campaign.model import Campaign
from orchestrator.probing.assessment.check import check_cycle
from orchestrator.probing.situation import Situation
from simulators.plant import Plant

MOST_SLOTS = 8
LEAST_SLOT_S = 0.5
LEAST_PERIOD_S = 15
MOST_NODES_REHEARSED = 1000
PLANNING_S_PER_NODE = 0.015
"""A generous guess, where a rehearsal would hold up the first report."""


def example_campaign(name: str = "baran-wu-33") -> Path:
    """A wheel carries `configs` inside the package, and a checkout has it beside."""
    package = Path(str(files("orchestrator")))
    shipped = package / "configs" / f"{name}.yaml"
    return shipped if shipped.exists() else package.parent / "configs" / shipped.name


def compressed(campaign: Campaign) -> Campaign:
    """With the shortest slots and period that a rehearsal shows this machine to keep easily."""
    plant = Plant(campaign)
    began_s = time.perf_counter()
    plant.probe([{}])
    slot_s = max(LEAST_SLOT_S, math.ceil(10 * (time.perf_counter() - began_s)) / 2)
    limits = campaign.limits.model_copy(update={"interval_s": MOST_SLOTS * slot_s})
    changes = {"slot_s": slot_s, "limits": limits, "reply_timeout_s": slot_s / 2}
    campaign = campaign.model_copy(update=changes)
    needed_s = (MOST_SLOTS + 6) * slot_s + 6 * _planning_s(campaign)
    period_s = max(LEAST_PERIOD_S, math.ceil(needed_s))
    return campaign.model_copy(update={"dispatch_every_min": period_s / 60, "lead_s": period_s})


def _planning_s(campaign: Campaign) -> float:
    nodes = len(campaign.grid.nodes)
    if nodes > MOST_NODES_REHEARSED:
        return nodes * PLANNING_S_PER_NODE
    began_s = time.perf_counter()
    check_cycle(Situation.of(campaign), seed=0)
    return time.perf_counter() - began_s
