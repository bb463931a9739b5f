"""Ways to break the product, each of which the fault schedules must notice."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from unittest.mock import AsyncMock, patch

from orchestrator.agent.admission import Admission
from orchestrator.agent.agent import Agent
from orchestrator.agent.device import Device
from orchestrator.agent.limits import AgentLimits
from orchestrator.agent.spool import Spool
from orchestrator.service import aftercare, screening
from orchestrator.service.clock_fix import ClockFix
from orchestrator.service.schedule import Schedule
from orchestrator.service.squad import Squad
from orchestrator.service.store.ledger import Ledger
from orchestrator.service.store.schema import cycles
from tests.support.virtual.schedules import play_schedule


@dataclass(frozen=True)
class Safeguard:
    name: str
    symptom: str
    """Part of the violation that its removal must cause."""
    removed: Callable
    seed: int = 0
    """A schedule that is known to need it, so that the quick test does not have to search."""

    def first_violation(self, seeds):
        with self.removed():
            for seed in seeds:
                for violation in play_schedule(seed).violations:
                    if self.symptom in violation:
                        return violation
        return None


def _without(owner, name, returning=None):
    return lambda: patch.object(owner, name, lambda *_, **__: returning)


def _without_async(owner, name):
    return lambda: patch.object(owner, name, AsyncMock(return_value=None))


def _around(owner, name, wrapper):
    original = getattr(owner, name)
    return lambda: patch.object(owner, name, lambda *a, **k: wrapper(original, *a, **k))


async def _pretending(restore, device):
    device.at_nominal = True


def _no_timer(apply, device, setpoint, *, slot, revert_after_s):
    return apply(device, setpoint, slot=slot, revert_after_s=3600)


def _assuming_nominal(init, device, *arguments):
    init(device, *arguments)
    device.at_nominal = True


def _ignoring_retained(receive, agent, delivery):
    receive(agent, replace(delivery, retained=False))


def _forgetting_at_once(submit, spool, result):
    submit(spool, result)
    spool.forget(result.cycle_id)


def _claiming_again(is_claimed, ledger, connection, dispatch_at):
    connection.execute(cycles.delete().where(cycles.c.dispatch_at == dispatch_at))
    return False


def _trusting_clocks():
    trusted = {"zero_at": property(lambda fix: fix.claimed_at), "error_s": 0.0}
    return patch.multiple(ClockFix, **trusted)


SAFEGUARDS = [
    Safeguard("return to nominal", "off nominal", _around(Device, "restore", _pretending)),
    Safeguard("the device's revert timer", "off nominal", _around(Device, "apply", _no_timer), 46),
    Safeguard(
        "restore at start", "off nominal", _around(Device, "__init__", _assuming_nominal), 17
    ),
    Safeguard("rating and length limits", "obeyed a plan", _without(Admission, "_to_content")),
    Safeguard("rest between probes", "before its rest", _without(Admission, "rest_after"), 12),
    Safeguard(
        "refusal of retained plans",
        "was retained",
        _around(Agent, "_receive", _ignoring_retained),
        30,
    ),
    Safeguard("voltage guard", "voltage excursion", _without(AgentLimits, "excursion"), 7),
    Safeguard("abort after a trip", "had tripped", _without(Squad, "_abort"), 57),
    Safeguard("clock correction", "from its time", _trusting_clocks, 3),
    Safeguard(
        "screening of late steps",
        "mixed two states",
        _without(screening._Disturbances, "calm_stretch", 0),
        39,
    ),
    Safeguard("samples saved as they come", "were lost", _without(Spool, "draft"), 17),
    Safeguard(
        "waiting for the receipt", "not in the store", _around(Spool, "submit", _forgetting_at_once)
    ),
    Safeguard("revision by late results", "came late", _without_async(aftercare, "revise_one")),
    Safeguard("deadline", "after its dispatch", _without(Schedule, "deadline", 4e9), 24),
    Safeguard("record of missed cycles", "has a gap", _without_async(aftercare, "record_missed")),
    Safeguard(
        "closing of unfinished cycles",
        "left running",
        _without_async(aftercare, "close_unfinished"),
    ),
    Safeguard(
        "one claim for each dispatch",
        "probed twice",
        _around(Ledger, "_is_claimed", _claiming_again),
        69,
    ),
]
