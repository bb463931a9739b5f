"""The read side of the store."""

from datetime import timedelta

import pytest
import sqlalchemy as sa

from orchestrator.service.store import queries
from orchestrator.service.store.queries import Selection
from tests.support.stored import NOON, PERIOD, bare_cycle, example, moved, store
from tests.support.web import weekly_campaign


def test_pages_neither_skip_nor_repeat_when_feeders_share_dispatches(database):
    for name in "abc":
        cycles = [bare_cycle(name, NOON + n * PERIOD) for n in range(3)]
        store(database, weekly_campaign(name=name), cycles)
    seen, cursor = [], None
    for turn in range(5):
        with database.transaction() as connection:
            page = queries.list_cycles(connection, Selection(limit=2, cursor=cursor), NOON)
        seen, cursor = seen + page.items, page.next_cursor
        store(database, weekly_campaign(name="a"), [bare_cycle("a", NOON + (9 + turn) * PERIOD)])
    assert cursor is None
    assert len({cycle.cycle_id for cycle in seen}) == len(seen) == 9


def test_the_last_estimate_is_the_last_measured_whatever_its_dispatch(database):
    campaign, report = example()
    brought_forward = moved(report, NOON + PERIOD).with_(started_at=NOON - timedelta(minutes=9))
    running = bare_cycle(campaign.name, NOON + 2 * PERIOD, status="running")
    store(database, campaign, [brought_forward, report.with_(status="degraded"), running])
    store(database, weekly_campaign())
    with database.transaction() as connection:
        feeder, idle = queries.list_feeders(connection, NOON)
    assert feeder.last_estimate.cycle_id == feeder.last_cycle.cycle_id == report.cycle_id
    assert (idle.last_cycle, idle.last_estimate) == (None, None)


READS = {
    "list": lambda c: queries.list_cycles(c, Selection(limit=5), NOON),
    "rare status": lambda c: queries.list_cycles(c, Selection(status="failed"), NOON),
    "of a feeder": lambda c: queries.list_cycles(c, Selection("north", "failed"), NOON),
    "deep page": lambda c: queries.list_cycles(c, Selection("north", limit=5, until=NOON), NOON),
    "history": lambda c: queries.load_history(c, Selection("north", limit=5), "far", NOON),
    "fleet": lambda c: queries.list_feeders(c, NOON),
}


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_no_read_does_more_work_in_a_larger_store(database):
    """Counted in SQLite's virtual machine instructions."""

    def work(read):
        steps = []
        with database.transaction() as connection:
            sqlite = connection.connection.driver_connection
            connection.execute(sa.text("SELECT count(*) FROM feeders"))  # loads the schema
            sqlite.set_progress_handler(lambda: steps.append(1), 1)
            read(connection)
            sqlite.set_progress_handler(None, 1)
        return len(steps)

    def add(numbers):
        store(
            database, weekly_campaign(), [bare_cycle("north", NOON + n * PERIOD) for n in numbers]
        )

    add(range(-10, 10))
    small = {name: work(read) for name, read in READS.items()}
    add([*range(-100, -10), *range(10, 100)])
    assert {name: work(read) for name, read in READS.items()} == pytest.approx(small, rel=0.2)
