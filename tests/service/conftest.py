import pytest

from orchestrator.service.store.database import Database, database_url
from tests.support.postgres import Postgres


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    """An empty store on each engine in turn."""
    on_server = request.param == "postgresql"
    url = request.getfixturevalue("postgres").new_database() if on_server else None
    with Database.open(database_url(tmp_path, url)) as opened:
        yield opened
