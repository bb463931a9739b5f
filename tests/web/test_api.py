"""Reading stored cycles over HTTP."""

import io
from datetime import UTC, datetime

import httpx
import jsonschema
import openpyxl
import pytest

from tests.support.stored import AWKWARD, NOON, PERIOD, bare_cycle, example, guided, moved, store
from tests.support.web import open_database, served_in_a_thread, weekly_campaign

FEEDER = "baran-wu-33"


@pytest.fixture(scope="module")
def reports():
    """Oldest first: an estimate that has expired, a skipped cycle, and a valid estimate."""
    campaign, report = example()
    now = datetime.now(UTC).replace(microsecond=0)
    return [report, bare_cycle(FEEDER, NOON + PERIOD), guided(campaign, moved(report, now))]


@pytest.fixture(scope="module")
def http(tmp_path_factory, reports):
    folder = tmp_path_factory.mktemp("data")
    with open_database(folder) as database:
        store(database, example()[0], reports)
    with (
        served_in_a_thread(folder, [weekly_campaign()]) as site,
        httpx.Client(base_url=f"{site.url}/api/v1", trust_env=False, timeout=60) as client,
    ):
        yield client


def test_cycles_are_paged_newest_first_with_age_and_validity(http, reports):
    first = http.get("/cycles", params={"limit": 2}).json()
    rest = http.get("/cycles", params={"limit": 2, "cursor": first["next_cursor"]}).json()
    cycles = first["cycles"] + rest["cycles"]
    assert [cycle["cycle_id"] for cycle in cycles] == [each.cycle_id for each in reports[::-1]]
    assert [cycle["valid"] for cycle in cycles] == [True, False, False]
    assert 166 <= cycles[0]["age_s"] < 1200 < cycles[2]["age_s"]
    assert rest["next_cursor"] is None


@pytest.mark.parametrize(
    ("filters", "count"),
    [
        ({"status": "skipped"}, 1),
        ({"feeder": "north"}, 0),
        ({"feeder": "' OR ''='"}, 0),
        ({"since": "2026-06-01T12:00", "until": "2026-06-01T14:20+02:00"}, 1),
    ],
)
def test_cycles_are_filtered(http, filters, count):
    assert len(http.get("/cycles", params=filters).json()["cycles"]) == count


@pytest.mark.parametrize(
    "bad", [{"limit": 0}, {"cursor": "9" * 30 + "-1"}, {"status": "odd"}, {"feeder": "\0"}]
)
def test_bad_parameters_are_refused(http, bad):
    assert http.get("/cycles", params=bad).status_code == 422


def test_latest_loads_are_those_of_the_last_estimate(http, reports):
    latest = http.get(f"/feeders/{FEEDER}/loads").json()
    assert (latest["cycle_id"], latest["valid"]) == (reports[2].cycle_id, True)
    assert latest["loads"] == [load.model_dump(mode="json") for load in reports[2].loads]


def test_loads_come_as_a_workbook(http, reports):
    answer = http.get(f"/cycles/{reports[2].cycle_id}/loads.xlsx").raise_for_status()
    _, *buses = next(openpyxl.load_workbook(io.BytesIO(answer.content)).active.iter_cols())
    assert [cell.value for cell in buses] == [load.bus for load in reports[2].loads]


def test_a_history_has_a_gap_where_a_cycle_gave_no_estimate(http, reports):
    [expected] = (load.p_kw for load in reports[0].loads if load.bus == AWKWARD)
    points = http.get(f"/feeders/{FEEDER}/history", params={"bus": AWKWARD}).json()["points"]
    assert [p["load"] and p["load"]["p_kw"] for p in points] == [expected, None, expected]
    total = http.get(f"/feeders/{FEEDER}/history").json()["points"][0]["load"]
    assert total["p_sigma_kw"] == reports[0].estimate.total.p_sigma_kw


def test_feeders_of_other_processes_come_from_the_store(http):
    stored, live = http.get("/feeders").json()["feeders"]
    assert (stored["feeder"], stored["live"], stored["attention"]) == (FEEDER, None, [])
    assert live["live"]["agents"] == 4
    assert live["attention"][0]["message"] == (
        "Offline: inv-1, inv-2, inv-3, head. Cycles go on without them. "
        "Check their gateways and network"
    )


@pytest.mark.parametrize(
    "path",
    ["/cycles/x", "/feeders/x", "/feeders/north/loads", f"/feeders/{FEEDER}/history?bus=x"],
)
def test_what_does_not_exist_is_named(http, path):
    answer = http.get(path)
    assert (answer.status_code, answer.json()["detail"][:11]) == (404, "There is no")


def test_every_answer_is_as_openapi_describes_it(http, reports):
    document = http.get(http.base_url.join("/openapi.json")).json()
    checked = 0
    for path, methods in document["paths"].items():
        content = methods.get("get", {}).get("responses", {}).get("200", {}).get("content", {})
        if "application/json" not in content:
            continue
        feeder = "north" if path.endswith("agents") else FEEDER
        address = path.format(feeder=feeder, cycle_id=reports[2].cycle_id, inverter="bat-3")
        answer = http.get(http.base_url.join(address)).raise_for_status().json()
        schema = content["application/json"]["schema"]
        jsonschema.Draft202012Validator(schema | {"components": document["components"]}).validate(
            answer
        )
        model = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        assert answer.keys() == model["properties"].keys(), path
        checked += 1
    assert checked == 13
