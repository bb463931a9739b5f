"""Who may read and control."""

import re
import socket
import stat

import httpx
import pytest
from structlog.testing import capture_logs

from orchestrator.errors import InputError
from orchestrator.web import server
from orchestrator.web.access import Access
from orchestrator.web.app import create_app
from orchestrator.web.backend import Backend
from orchestrator.web.contact import Address, ensure_token, find_url
from tests.support.web import served, weekly_campaign

PAUSE = "/api/v1/feeders/north/pause"


@pytest.fixture
async def site(tmp_path):
    async with served(tmp_path, [weekly_campaign()]) as site:
        yield site


@pytest.fixture
async def http(site):
    async with httpx.AsyncClient(base_url=site.url, trust_env=False, timeout=60) as client:
        yield client


async def routes(http, method):
    paths = (await http.get("/openapi.json")).json()["paths"]
    found = [re.sub(r"\{\w+\}", "north", path) for path in paths if method in paths[path]]
    assert len(found) >= 4
    return found


async def test_every_control_needs_the_token_and_a_refusal_is_logged(site, http):
    wrong = ({}, {"Authorization": "Bearer " + "x" * 32}, {"Authorization": f"Basic {site.token}"})
    with capture_logs() as logs:
        answers = [await http.post(p, headers=h) for p in await routes(http, "post") for h in wrong]
    assert {answer.status_code for answer in answers} == {401}
    assert [log["event"] for log in logs].count("http_refused") == len(answers)
    assert not site.service.runners["north"].paused


async def test_beyond_loopback_every_read_needs_the_token(site, http):
    app = create_app(Backend(site.service), Access(site.token, on_loopback=False))
    far = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost")
    for path in {*await routes(http, "get"), "/openapi.json"} - {"/healthz"}:
        assert (await far.get(path)).status_code == 401, path
    assert (await far.get("/api/v1/feeders", headers=site.bearer)).status_code == 200
    assert (await far.get("/")).status_code == 200
    with site.broker.outage():
        assert (await far.get("/healthz")).json() == {"healthy": False, "problems": []}
        assert (await far.get("/healthz", headers=site.bearer)).json()["problems"]


@pytest.mark.parametrize(
    "header", [{"Host": "other.example"}, {"Host": "["}, {"X-Forwarded-For": "192.0.2.1"}]
)
async def test_a_foreign_name_or_a_proxy_counts_as_beyond_loopback(site, http, header):
    assert (await http.get("/api/v1/cycles")).status_code == 200
    assert (await http.get("/api/v1/cycles", headers=header)).status_code == 401
    assert (await http.get("/api/v1/cycles", headers=header | site.bearer)).status_code == 200


@pytest.mark.parametrize(
    "header",
    [{"Origin": "http://other.example"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}],
)
async def test_another_origin_is_refused_even_with_the_token(site, http, header):
    for method, path in (("GET", "/api/v1/cycles"), ("POST", PAUSE), ("OPTIONS", PAUSE)):
        answer = await http.request(method, path, headers=header | site.bearer)
        assert answer.status_code == 403
        assert "access-control-allow-origin" not in answer.headers
    assert (await http.post(PAUSE, headers={"Origin": site.url} | site.bearer)).status_code == 200


async def test_pages_allow_no_inline_script_and_no_framing(http):
    policy = (await http.get("/")).headers["content-security-policy"]
    assert "script-src 'self';" in policy
    assert "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy


async def test_the_token_is_private_and_lasts_but_the_address_goes(tmp_path):
    async with served(tmp_path) as first:
        assert find_url(tmp_path) == first.url
    assert find_url(tmp_path) is None
    assert ensure_token(tmp_path) == first.token
    assert stat.S_IMODE((tmp_path / "http-token").stat().st_mode) == 0o600


def test_a_token_from_the_environment_must_be_long(tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDPROBE_TOKEN", "a-long-enough-token")
    assert ensure_token(tmp_path) == "a-long-enough-token"
    monkeypatch.setenv("GRIDPROBE_TOKEN", "short")
    with pytest.raises(InputError, match="GRIDPROBE_TOKEN: a token is 16"):
        ensure_token(tmp_path)


def test_a_folder_that_cannot_be_written_still_gives_a_token(tmp_path):
    (tmp_path / "file").touch()
    with capture_logs() as logs:
        assert len(ensure_token(tmp_path / "file" / "data")) == 32
    assert logs[0]["event"] == "http_file_not_saved"


async def test_a_busy_port_is_an_error_only_when_it_was_asked_for(site, tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        busy = holder.getsockname()[1]
        monkeypatch.setattr(server, "DEFAULT_PORT", busy)
        async with server.serving(site.service, Address(), tmp_path) as endpoint:
            assert httpx.URL(endpoint.url).host == "127.0.0.1"
            assert httpx.URL(endpoint.url).port != busy
        with pytest.raises(InputError, match=f"--http 127.0.0.1:{busy}: cannot listen"):
            async with server.serving(site.service, Address(port=busy), tmp_path):
                pass


def test_addresses():
    assert Address.parse("off") is None
    assert Address.parse("9000") == Address.parse(":9000") == Address("127.0.0.1", 9000)
    assert Address.parse("[::1]:80") == Address("::1", 80)
    for text in ("", "localhost", "http://localhost:80", "localhost:70000"):
        with pytest.raises(InputError, match="HOST:PORT"):
            Address.parse(text)
