import pytest
import sqlalchemy as sa

from orchestrator.errors import InputError
from orchestrator.service.store import schema
from orchestrator.service.store.cycles import read_cycle
from orchestrator.service.store.transfer import copy_history
from tests.support import gridprobe
from tests.support.virtual.loop import run_virtually
from tests.support.virtual.world import World, toy_campaign
from tests.support.web import open_database


async def add_history(database, name):
    async with World(toy_campaign(name=name), database=database).running() as world:
        await world.next_report()
        await world.next_report()
        await world.runner.pause(by="desk", reason="moving")


def history(database, name):
    ids = sa.select(schema.cycles.c.cycle_id).filter_by(feeder=name).order_by(schema.cycles.c.id)
    with database.transaction() as connection:
        cycles = [read_cycle(connection, cycle_id) for cycle_id in connection.scalars(ids).all()]
        return (
            [(c.report, c.results, c.calibration, c.campaign.model_dump()) for c in cycles],
            sorted(connection.execute(schema.loads.select().filter_by(feeder=name))),
            connection.execute(schema.feeders.select().filter_by(name=name)).all(),
        )


def test_a_history_arrives_whole_beside_another_and_only_once(tmp_path, postgres):
    url = postgres.new_database()
    with open_database(tmp_path) as source, open_database(tmp_path, url) as target:
        run_virtually(add_history(source, "north"))
        run_virtually(add_history(target, "south"))
        north, south = history(source, "north"), history(target, "south")
        with source.sole_service(""), pytest.raises(InputError, match="Stop it first"):
            copy_history(source, target)

        copied = gridprobe("copy-history", "--data-dir", tmp_path, "--database", url)

        assert copied.stdout.startswith("north: 2 cycles"), copied.stderr
        assert postgres.password not in copied.stdout
        with pytest.raises(InputError, match="already has a history of north"):
            copy_history(source, target)
        assert all(results for _, results, _, _ in north[0])
        assert history(target, "north") == history(source, "north") == north
        assert history(target, "south") == south
