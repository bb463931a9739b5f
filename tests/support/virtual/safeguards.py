"""Ways to break the product, each of which the fault schedules must notice."""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, replace
from unittest.mock import AsyncMock, patch

from orchestrator.agent.admission import Admission
from orchestrator.agent.agent import Agent
from orchestrator.agent.device import Device
from orchestrator.agent.limits import AgentLimits
from orchestrator.agent.spool import Spool
from orchestrator.protocol.echo import Echo
from orchestrator.protocol.link import Delivery
from orchestrator.protocol.survey import Survey
from orchestrator.service.agents.agent_session import AgentSession
from orchestrator.service.agents.clock_offset import ClockOffset
from orchestrator.service.cycle import screening
from orchestrator.service.report import CycleReport
from orchestrator.service.reporting import health
from orchestrator.service.reporting.delivery import ReportDelivery
from orchestrator.service.reporting.publisher import Publisher
from orchestrator.service.runner import recovery
from orchestrator.service.runner.schedule import Schedule
from orchestrator.service.store import calibrations, documents, ledger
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


async def _trusting_the_broker(_send, echo, topic, payload, *, retain=False, then=None):
    echo.link.send(topic, payload, retain=retain)
    echo.hear(Delivery(topic, payload, retained=retain))
    return "echoed"


async def _believing_it_delivered(_confirm, delivery, report, _size_bytes):
    delivery.covered_until = report.valid_until


@contextmanager
def _no_confirmation():
    with (
        _around(Echo, "send", _trusting_the_broker)(),
        _around(ReportDelivery, "_confirm", _believing_it_delivered)(),
    ):
        yield


def _blind_to(**limit):
    async def limits(find, survey, *arguments, **options):
        return replace(await find(survey, *arguments, **options), **limit)

    return _around(Survey, "limits", limits)


async def _restoring_the_last_estimate(restore, publisher):
    await restore(publisher)
    if publisher.last_estimate:
        publisher._delivery.offer(publisher.last_estimate, ran_here=True)


def _only_its_own_cycles(is_newest, publisher, report, kind):
    own = kind != "revised" or report.cycle_id == publisher._ran_here
    return own and is_newest(publisher, report, kind)


def _failing_on_damage(report_in, row):
    documents.unpack(CycleReport, row.report)
    return report_in(row)


def _trusting_clocks():
    trusted = {"zero_at": property(lambda fix: fix.claimed_at), "error_s": 0.0}
    return patch.multiple(ClockOffset, **trusted)


SAFEGUARDS = [
    Safeguard("return to nominal", "off nominal", _around(Device, "restore", _pretending)),
    Safeguard("the device's revert timer", "off nominal", _around(Device, "apply", _no_timer), 46),
    Safeguard(
        "restore at start", "off nominal", _around(Device, "__init__", _assuming_nominal), 22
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
    Safeguard("abort after a trip", "had tripped", _without(AgentSession, "_abort"), 71),
    Safeguard("clock correction", "from its time", _trusting_clocks, 6),
    Safeguard(
        "screening of late steps",
        "mixed two states",
        _without(screening._Disturbances, "calm_stretch", 0),
        39,
    ),
    Safeguard("samples saved as they come", "were lost", _without(Spool, "draft"), 55),
    Safeguard(
        "waiting for the receipt", "not in the store", _around(Spool, "submit", _forgetting_at_once)
    ),
    Safeguard("revision by late results", "came late", _without_async(recovery, "revise_one")),
    Safeguard("deadline", "after its dispatch", _without(Schedule, "deadline", 4e9), 24),
    Safeguard("record of missed cycles", "has a gap", _without_async(recovery, "record_missed")),
    Safeguard(
        "closing of unfinished cycles",
        "left running",
        _without_async(recovery, "close_unfinished"),
    ),
    Safeguard(
        "one claim for each dispatch",
        "probed twice",
        _around(Ledger, "_is_claimed", _claiming_again),
        69,
    ),
    Safeguard("confirmation of delivery", "was not told why", _no_confirmation, 5),
    Safeguard("reports in parts", "nothing stood in its way", _blind_to(max_bytes=None), 7),
    Safeguard(
        "sending without retention",
        "nothing stood in its way",
        _blind_to(accepts_retained=True),
        47,
    ),
    Safeguard(
        "newest report after a restart",
        "the older report",
        _around(Publisher, "restore", _restoring_the_last_estimate),
        11,
    ),
    Safeguard(
        "publishing a recovered estimate",
        "never published",
        _around(Publisher, "_is_newest", _only_its_own_cycles),
        21,
    ),
    Safeguard(
        "word of an undelivered report", "was not told why", _without(health, "_of_reports", ()), 6
    ),
    Safeguard(
        "word of a refused subscription", "is refused", _without(health, "_of_broker", ()), 8
    ),
    Safeguard(
        "checksums of calibrations",
        "damaged calibration",
        _around(calibrations, "decoded", lambda _decoded, _name, content, _decode: content),
        9,
    ),
    Safeguard(
        "setting damaged reports aside",
        "an exception was logged",
        _around(ledger, "report_in", _failing_on_damage),
        32,
    ),
    Safeguard(
        "repeated commits",
        "never got the commit",
        _without_async(AgentSession, "confirm_committed"),
        25,
    ),
]
