"""Awkward brokers, restarts, damage and idle readers, against one real service and simulator.

Each test starts its own Mosquitto, on the port that both keep trying. The service has five
feeders, and nobody ever reads its standard output.
"""

import fcntl
import os
import re
import signal
import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx
import pytest
import yaml
from playwright.sync_api import expect

from orchestrator.protocol import topics
from orchestrator.protocol.embedded import free_port
from orchestrator.service.reporting.notices import Cause
from orchestrator.service.store import schema
from tests.support import GRIDPROBE, gridprobe
from tests.support.bit_rot import flip_bit
from tests.support.brokers import Mosquitto, refusing, with_acl
from tests.support.browser import CHROMIUM, PATIENCE_MS, chromium, new_page
from tests.support.dispatcher import Dispatcher
from tests.support.processes import TIMEOUT_S, Process, wait_until
from tests.support.small_feeder import Trace
from tests.support.web import open_database

FEEDER, IDLE = "wide", [f"idle-{number}" for number in range(4)]
INVERTERS = [f"inv-{bus}" for bus in range(2, 22, 2)]
LOADS = 10
ASK_EVERY_S = 0.1
SIZE_LIMIT_BYTES = 2000
TOKEN = "a-token-for-these-tests"
AUTHORIZATION = {"Authorization": f"Bearer {TOKEN}"}


def write_campaigns(folder):
    lines = [f"{bus - 1},{bus},0.2,0.15,{40 * (bus % 2)},{15 * (bus % 2)}" for bus in range(2, 22)]
    (folder / "lines.csv").write_text(
        "\n".join(["from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar", *lines])
    )
    campaign = {
        "feeder": "lines.csv",
        "base_kv": 11,
        "slots": 2,
        "slot_s": 1,
        "reply_timeout_s": 0.5,
        "max_clock_error_s": 0.4,
        "dispatch_every_min": 7 * 24 * 60,  # so that only the tests start cycles
        "lead_s": 60,
        "meters": [{"id": "head", "bus": "1"}],
        "inverters": [{"id": x, "bus": x[4:], "kind": "battery", "kva": 50} for x in INVERTERS],
    }
    for name in (FEEDER, *IDLE):
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(campaign | {"name": name}))


@dataclass
class Site:
    folder: Path
    port: int
    service: Process
    http: httpx.Client
    trace: Trace

    @contextmanager
    def broker(self, more=""):
        """Also a dispatcher that is connected throughout."""
        with (
            Mosquitto(self.folder, port=self.port, more=more) as broker,
            Dispatcher(self.port, FEEDER) as dispatcher,
        ):
            yield broker, dispatcher
        if self.service.running:
            self.wait_for(Cause.NO_BROKER)

    def overview(self, feeder=FEEDER):
        time.sleep(ASK_EVERY_S)  # or polling would keep the service busy
        return self.http.get(f"/api/v1/feeders/{feeder}").json()

    def causes(self, feeder=FEEDER):
        return {notice["cause"] for notice in self.overview(feeder)["attention"]}

    def wait_for(self, cause):
        wait_until(lambda: cause in self.causes(), cause)

    def start_probe(self):
        wait_until(lambda: not {Cause.NO_BROKER, Cause.AGENTS_OFFLINE} & self.causes(), "agents")
        wait_until(lambda: not self.overview()["live"]["cycle"], "the last cycle to end")
        self.http.post(f"/api/v1/feeders/{FEEDER}/probe").raise_for_status()
        return wait_until(lambda: self.overview()["live"]["cycle"], "the cycle")["cycle_id"]

    def estimate(self):
        """The id of a new cycle with an estimate. A busy machine may spoil one or two."""
        for _ in range(3):
            cycle_id = self.start_probe()
            wait_until(lambda: not self.overview()["live"]["cycle"], "the cycle's end")
            if (cycle := self.cycle(cycle_id))["valid"]:
                return cycle_id
        raise AssertionError(cycle["reason"])

    def cycle(self, cycle_id):
        return self.http.get(f"/api/v1/cycles/{cycle_id}").json()

    def start_service(self):
        self.service.start()
        wait_until(lambda: len(self.service.logged("feeder_started")) == 5, "the feeders")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    port, address = Mosquitto(folder).port, f"127.0.0.1:{free_port()}"
    campaigns, url, trace = folder / "campaigns", f"mqtt://127.0.0.1:{port}", folder / "trace"
    campaigns.mkdir()
    write_campaigns(campaigns)
    (folder / "http-token").write_text(TOKEN)
    os.mkfifo(folder / "service.out")
    idle_reader = os.open(folder / "service.out", os.O_RDONLY | os.O_NONBLOCK)
    fcntl.fcntl(idle_reader, fcntl.F_SETPIPE_SZ, 4096)
    service = Process(
        folder / "service", GRIDPROBE, "run", campaigns, "--broker", url, "--json",
        "--data-dir", folder, "--http", address,
    )  # fmt: skip
    simulator = Process(
        folder / "simulator", GRIDPROBE, "simulate", campaigns / f"{FEEDER}.yaml",
        "--broker", url, "--trace", trace,
    )  # fmt: skip
    http = httpx.Client(
        base_url=f"http://{address}", headers=AUTHORIZATION, trust_env=False, timeout=TIMEOUT_S
    )
    site = Site(folder, port, service, http, Trace(trace))
    with simulator, http:
        try:
            site.start_service()
            yield site
        finally:
            service.kill()
            os.close(idle_reader)


@pytest.mark.parametrize("setting", ["message_size_limit", "max_packet_size"])
def test_a_report_over_the_size_limit_arrives_in_parts_and_disturbs_no_other_feeder(site, setting):
    with site.broker(f"{setting} {SIZE_LIMIT_BYTES}\nlog_type all") as (broker, dispatcher):
        cycle_id = site.estimate()
        report = dispatcher.wait_for(cycle_id=cycle_id)
        site.wait_for(Cause.REPORT_IN_PARTS)
        with Dispatcher(site.port, FEEDER) as latecomer:
            assert latecomer.wait_for(cycle_id=cycle_id)["loads"] == report["loads"]
        wait_until(lambda: site.overview()["healthy"], "health")
        subscriptions = Counter(re.findall(r"\t(\S+) \(QoS", broker.log))

    assert (report["valid"], len(report["loads"])) == (True, LOADS)
    summary = dispatcher.received[-1]
    assert (summary["valid"], summary["loads"], summary["parts"] > 1) == (False, [], True)
    assert site.http.get(summary["link"]).json()["loads"] == report["loads"]
    assert {subscriptions[topics.all_events(name)] for name in (FEEDER, *IDLE)} == {1}


def test_without_retention_the_report_arrives_and_is_repeated_for_a_latecomer(site):
    with site.broker("retain_available false\nlog_type all") as (broker, dispatcher):
        cycle_id = site.estimate()
        assert dispatcher.wait_for(cycle_id=cycle_id)["valid"]
        site.wait_for(Cause.REPORT_NOT_RETAINED)
        connections = broker.log.count("New connection")
        with Dispatcher(site.port, FEEDER) as latecomer:
            latecomer.wait_for(cycle_id=cycle_id)
        assert broker.log.count("New connection") == connections + 1


def test_a_report_that_the_acl_denies_makes_the_feeder_unhealthy(site):
    acl = with_acl(site.folder, "readwrite gridprobe/#", f"deny {topics.report(FEEDER)}")
    with site.broker(acl):
        site.start_probe()
        wait_until(lambda: "does not pass on" in str(site.overview()), "the cause")
        assert site.http.get("/healthz").status_code == 503
        assert site.overview()["healthy"] is False
        assert site.overview(IDLE[0])["healthy"]


def test_the_released_acl_still_carries_reports_and_is_said_not_to_confirm_them(site):
    rules = ["readwrite gridprobe/+/agents/#", "read gridprobe/+/state", "write gridprobe/+/report"]
    with site.broker(with_acl(site.folder, *rules) + "\nlog_type all") as (broker, _):
        site.estimate()
        site.wait_for(Cause.REPORT_UNCONFIRMED)
        assert site.overview()["healthy"]
        assert re.search(rf"Received PUBLISH .* r1, m\d+, '{topics.report(FEEDER)}'", broker.log)


def test_a_refused_subscription_is_named_in_health_and_in_the_report(site):
    topic = topics.state(FEEDER)
    with site.broker(refusing(site.folder, topic)) as (_, dispatcher):
        report = dispatcher.wait_for(cycle_id=site.estimate())
        health = site.http.get("/healthz")

    assert (health.status_code, topic in health.text) == (503, True)
    assert any(topic in note for note in report["notes"])
    assert site.service.logged("subscription_refused")[-1]["topic"] == topic


def test_after_a_reconnection_no_subscribe_has_over_8_filters(site):
    with site.broker("log_type all") as (broker, _):
        wanted = [topics.state(name) for name in IDLE] + [topics.commands(FEEDER, INVERTERS[-1])]
        wait_until(lambda: all(topic in broker.log for topic in wanted), "the subscriptions")

        def most_filters():
            return max(x.count("(QoS") for x in broker.log.split("Received SUBSCRIBE")[1:])

        # The broker logs a packet filter by filter.
        wait_until(lambda: most_filters() >= 8, "the simulator's eleven agents")
        assert most_filters() == 8


def test_with_a_tiny_queue_every_inverter_moves(site):
    with site.broker("max_queued_messages 2\nmax_inflight_messages 1") as (broker, _):
        steps_before = len(site.trace.lines())
        site.estimate()
        assert "messages are being dropped" in broker.log

    assert {line["agent"] for line in site.trace.lines()[steps_before:]} == set(INVERTERS)


def test_a_restart_publishes_the_newest_report_though_an_older_one_was_valid(site):
    with site.broker() as (_, dispatcher):
        if not site.overview()["last_estimate"]:
            site.estimate()
        cycle_id = site.start_probe()
        site.http.post(f"/api/v1/feeders/{FEEDER}/abort").raise_for_status()
        dispatcher.wait_for(cycle_id=cycle_id)
        site.service.kill()

    with site.broker() as (_, dispatcher):  # which has lost what was retained
        site.start_service()
        dispatcher.wait_for(cycle_id=cycle_id)
    assert {(each["cycle_id"], each["valid"]) for each in dispatcher.received} == {
        (cycle_id, False)
    }


def test_killed_before_its_estimate_and_with_damaged_records_it_publishes_and_goes_on(site):
    with site.broker() as (_, dispatcher):
        earlier = site.estimate()
        cycle_id = site.start_probe()
        wait_until(site.trace.off_nominal, "the first step")
        site.service.kill()
        wait_until(lambda: not site.trace.off_nominal(), "the probe's end")
        with open_database(site.folder) as database:
            flip_bit(database, "report", schema.cycles.c.cycle_id == earlier)
            flip_bit(database, "calibration")
        site.start_service()
        assert len(dispatcher.wait_for(cycle_id=cycle_id, valid=True)["loads"]) == LOADS
        dispatcher.wait_for(cycle_id=site.estimate(), valid=True)
        assert Cause.RECORD_DAMAGED in site.causes()

    named = [line["record"] for line in site.service.logged("record_damaged")]
    assert [name.partition(" of ")[0] for name in named] == ["the report", "the calibration"]
    assert earlier in named[0]
    assert "damaged" in site.cycle(earlier)["reason"]


@pytest.mark.parametrize(
    ("body", "status"),
    [
        (b'{"reason": "%s"}' % (b"x" * 5_000_000), 413),
        ([b"x" * 1000] * 100, 413),
        (b'{"reason": "%s"}' % (b"x" * 5000), 422),
        (b'{"%s": 1}' % (b"x" * 5000), 422),
        (b'{"reason": NaN}', 422),
        (b'{"operator": -Infinity, "\\ud800": 1}', 422),
        (b"[" * 5000, 400),
        (b'{"reason": "\xff"}', 400),
    ],
    ids=["huge", "chunked", "long", "long key", "nan", "infinity", "deep", "not utf-8"],
)
def test_a_bad_control_body_is_refused_and_not_echoed(site, body, status):
    headers = {"Content-Type": "application/json"}
    answer = site.http.post(f"/api/v1/feeders/{FEEDER}/pause", content=body, headers=headers)

    assert (answer.status_code, "detail" in answer.json()) == (status, True)
    assert len(answer.content) < 400
    assert site.overview()["paused_since"] is None


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_with_the_broker_down_every_display_gives_the_same_cause(site):
    cause = str(Cause.NO_BROKER)
    with chromium() as browser:
        page = new_page(browser)
        badge = page.locator(".title .badge")
        with site.broker():
            page.goto(f"{site.http.base_url}/#/feeder?feeder={FEEDER}")
            expect(badge).not_to_have_class(re.compile("error"), timeout=PATIENCE_MS)
        expect(badge).to_have_text(cause, timeout=PATIENCE_MS)
        expect(badge).to_have_class(re.compile("error"))

    status, metrics = gridprobe("status", "--data-dir", site.folder), site.http.get("/metrics").text
    assert (status.returncode, f"{FEEDER}: Unhealthy: {cause}" in status.stdout) == (1, True)
    assert f"{FEEDER}: {cause}" in site.http.get("/healthz").json()["problems"]
    assert f'gridprobe_notice{{cause="{cause}",feeder="{FEEDER}",level="error"}} 1' in metrics
    assert f'gridprobe_healthy{{feeder="{FEEDER}"}} 0' in metrics
    wait_until(lambda: cause in str(site.service.logged("feeder_unhealthy")), "the log")


def test_an_unread_output_holds_up_neither_a_pause_nor_a_stop(site):
    """This one comes last, as it ends the service."""
    with site.broker() as (_, dispatcher):
        site.estimate()
        site.wait_for(Cause.OUTPUT_UNREAD)
        cycle_id = site.start_probe()
        site.http.post(f"/api/v1/feeders/{FEEDER}/pause").raise_for_status()
        dispatcher.wait_for(cycle_id=cycle_id, status="aborted")
        site.service.signal(signal.SIGTERM)
        assert site.service.wait() == 0
