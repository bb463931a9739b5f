"""Real cycles from the simulated plant with no broker, and stores that hold them."""

import hashlib
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np

from orchestrator.campaign.loader import load_campaign
from orchestrator.probing.design.plan import Plan, Schedule, Setpoint
from orchestrator.service.cycle.dispatch_period import period_of
from orchestrator.service.numerics import estimate_cycle
from orchestrator.service.report import CycleReport, Interval, Participant
from orchestrator.service.store import documents, schema
from orchestrator.service.store.cycles import insert_report
from simulators.plant import Plant
from tests.support import CONFIGS

PERIOD = timedelta(minutes=20)
NOON = datetime(2026, 6, 1, 12, tzinfo=UTC)
SLOTS = 4
AWKWARD = "=1+1 <b>Ü</b>/../?a=%20&b#'\";--"
"""Something else than a name to a spreadsheet, a page, an address, and SQL."""


def bare_cycle(feeder, dispatch_at=NOON, **fields):
    """One that was skipped, unless `fields` say otherwise."""
    defaults = {"status": "skipped", "reason": "paused", "trigger": "schedule"}
    return CycleReport(**defaults | _times(feeder, dispatch_at) | fields)


def estimated_cycle(campaign, dispatch_at=NOON, *, plant=None, state=None, silent=()):
    """Probed at random. The devices on the `silent` buses send nothing."""
    plant, plan = plant or Plant(campaign), _random_plan(campaign)
    slots = [{s.id: s.setpoints[slot].kva for s in plan.schedules} for slot in range(SLOTS)]
    readings = tuple(each for each in plant.probe(slots).readings if each.bus not in silent)
    report = bare_cycle(
        campaign.name,
        dispatch_at,
        status="complete",
        reason=None,
        agents=[Participant(id=x.id, bus=x.bus, role="probing") for x in campaign.devices],
        plan=plan,
        interval=_interval(dispatch_at),
        readings=readings,
        state=state,
    )
    estimate, _ = estimate_cycle(campaign, report, None)
    assert estimate.good, estimate.reason
    return report.with_(estimate=estimate)


def guided(campaign, report, last_estimate=None):
    return report.with_(**dict(period_of(campaign, report, last_estimate, None).guidance()))


def moved(report, dispatch_at, feeder=None):
    """The same cycle, at another time or on another feeder."""
    interval = report.interval and _interval(dispatch_at)
    return report.with_(**_times(feeder or report.feeder, dispatch_at), interval=interval)


def store(database, campaign, reports=()):
    content = documents.pack_campaign(campaign)
    digest = hashlib.sha256(content).hexdigest()
    with database.transaction(write=True) as connection:
        if not connection.execute(schema.feeders.select().filter_by(name=campaign.name)).first():
            connection.execute(schema.setups.insert(), {"digest": digest, "content": content})
            row = {"name": campaign.name, "epoch": 1, "setup": digest}
            connection.execute(schema.feeders.insert(), row)
        for report in reports:
            insert_report(connection, report, digest)


def with_bus_renamed(campaign, old, new):
    def renamed(items):
        return tuple(replace(each, bus=new) if each.bus == old else each for each in items)

    grid = campaign.grid
    grid = replace(grid, nodes=renamed(grid.nodes), loads=renamed(grid.loads))
    return campaign.model_copy(update={"grid": grid})


@cache
def example():
    """The 33-bus campaign with an awkward name for one bus, and a cycle of it."""
    campaign = with_bus_renamed(load_campaign(CONFIGS / "baran-wu-33.yaml"), "7", AWKWARD)
    return campaign, estimated_cycle(campaign)


def _times(feeder, dispatch_at):
    mark = hashlib.sha256(f"{feeder}{dispatch_at}".encode()).hexdigest()[:6]
    return {
        "feeder": feeder,
        "cycle_id": f"{feeder}-{dispatch_at:%Y%m%dT%H%M%SZ}-{mark}",
        "dispatch_at": dispatch_at,
        "valid_until": dispatch_at + PERIOD,
        "started_at": dispatch_at - timedelta(seconds=180),
    }


def _interval(dispatch_at):
    start_at = dispatch_at - timedelta(seconds=170)
    return Interval(start_at=start_at, end_at=start_at + timedelta(seconds=SLOTS), response_s=0)


def _random_plan(campaign):
    random = np.random.default_rng(0)
    schedules = [
        Schedule(
            id=inverter.id,
            bus=inverter.bus,
            nominal=Setpoint(p_kw=0, q_kvar=0),
            setpoints=[
                Setpoint(p_kw=p_kw, q_kvar=q_kvar)
                for p_kw, q_kvar in random.uniform((0, -0.4), 0.4, (SLOTS, 2)) * inverter.kva
            ],
            curtailed_kwh=0,
        )
        for inverter in campaign.inverters
    ]
    return Plan(slots=SLOTS, slot_s=1.0, schedules=schedules, left_as_meters={})
