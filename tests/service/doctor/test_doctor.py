"""`gridprobe doctor` against Mosquittos that are set up in wrong ways."""

import asyncio
import json
import time
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

import pytest
from typer.testing import CliRunner

from orchestrator.cli.commands.doctor import app
from orchestrator.protocol import topics
from orchestrator.protocol.embedded import free_port
from orchestrator.protocol.mqtt import MqttLink
from orchestrator.provisioning.folder import Listener, provision
from orchestrator.service.cycle.dispatch_period import period_of
from orchestrator.service.doctor import needs
from orchestrator.service.doctor.examination import examine
from orchestrator.service.doctor.store import examine_store
from orchestrator.service.store.database import database_url
from tests.support.bit_rot import flip_bit
from tests.support.brokers import Mosquitto, refusing, with_acl
from tests.support.processes import json_lines, until
from tests.support.small_feeder import INVERTERS, write_campaign
from tests.support.stored import NOON, bare_cycle, example, store
from tests.support.virtual.world import toy_campaign
from tests.support.web import open_database, toy_hosts


def troubles(findings):
    return {x.subject: x for x in findings if x.verdict in ("problem", "warning")}


@asynccontextmanager
async def agents_of(campaign, broker, **options):
    async with MqttLink(broker.address) as link:
        await until(lambda: link.connected, "the agents' connection")
        tasks = [asyncio.create_task(host.run()) for host in toy_hosts(campaign, link, **options)]
        yield
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def test_a_sound_set_up_passes_and_is_left_as_it_was(tmp_path):
    campaign, left = toy_campaign(max_clock_error_s=1), []
    with Mosquitto(tmp_path) as broker:
        async with agents_of(campaign, broker):
            findings = await examine([campaign], broker.address, database_url(tmp_path / "data"))
        async with MqttLink(broker.address) as link:
            with link.listening("#", left.append, lambda: link.send("end", b"end")):
                await until(lambda: left, "the marker")

    assert {finding.verdict for finding in findings} == {"ok"}
    assert {"message size", "retention", "state topic", "clocks"} <= {x.subject for x in findings}
    assert [delivery.topic for delivery in left] == ["end"]
    assert not (tmp_path / "data").exists()


@pytest.mark.parametrize(
    ("settings", "subject", "remedy"),
    [
        ("message_size_limit 4000", "message size", "message_size_limit"),
        ("max_packet_size 4000", "message size", "max_packet_size"),
        ("retain_available false", "retention", "retain_available true"),
        ("max_queued_messages 1\nmax_inflight_messages 1", "queue", "max_queued_messages"),
        ("max_connections 1", "connections", "max_connections"),
        (lambda at: refusing(at, topics.state("baran-wu-33")), "subscriptions", "subscribe"),
        (lambda at: with_acl(at, "write gridprobe/+/report"), "report topics", "report/#"),
    ],
    ids=["drops", "hangs up", "retention", "queue", "connections", "subscription", "acl"],
)
async def test_each_wrong_setting_is_found_alone_with_its_remedy(
    tmp_path, settings, subject, remedy
):
    campaign = example()[0].model_copy(update={"reply_timeout_s": 0.01, "slots": 4})
    with Mosquitto(tmp_path, more=settings(tmp_path) if callable(settings) else settings) as broker:
        found = troubles(await examine([campaign], broker.address, database_url(tmp_path)))

    assert list(found) == [subject]
    assert remedy in found[subject].remedy
    if subject == "message size":
        assert 3400 < int(found[subject].message.split()[4]) <= 4000


async def test_a_clock_that_disagrees_with_the_agents_is_named(tmp_path):
    campaign = toy_campaign(max_clock_error_s=1)
    with Mosquitto(tmp_path) as broker:
        async with agents_of(campaign, broker, clock=lambda: time.time() + 90):
            found = troubles(await examine([campaign], broker.address, database_url(tmp_path)))

    assert list(found) == ["clocks"]
    assert "this machine's time source" in found["clocks"].remedy


def test_the_command_passes_what_broker_config_writes_and_fails_without_a_broker(tmp_path):
    port, secrets = free_port(), tmp_path / "secrets"
    listener = Listener(["127.0.0.1"], "127.0.0.1", port, "certificate")
    provision(secrets, {"small": [*INVERTERS, "head"]}, listener, ())
    arguments = [
        write_campaign(tmp_path), "--broker", f"mqtts://127.0.0.1:{port}", "--data-dir", tmp_path,
        "--credentials", secrets / "clients" / "service",
        "--dispatcher-credentials", secrets / "clients" / "dispatcher",
    ]  # fmt: skip
    with Mosquitto(tmp_path, (secrets / "broker" / "mosquitto.conf").read_text(), port):
        passed = CliRunner().invoke(app, [*map(str, arguments), "--json"])
    failed = CliRunner().invoke(app, list(map(str, arguments)), env={"COLUMNS": "200"})

    verdicts = {line["subject"]: line["verdict"] for line in json_lines(passed.stdout)}
    assert (passed.exit_code, verdicts.pop("agents"), set(verdicts.values())) == (
        0,
        "untried",
        {"ok"},
    )
    assert (failed.exit_code, "cannot connect" in failed.stdout) == (1, True)


def test_damage_and_a_history_from_the_future_are_found(database):
    campaign, report = example()
    tomorrow = bare_cycle(campaign.name, datetime.now(UTC) + timedelta(days=1))
    store(database, campaign, [report])
    assert not troubles(examine_store(database.engine.url, [campaign]).findings)
    store(database, campaign, [tomorrow])
    flip_bit(database, "report")

    found = troubles(examine_store(database.engine.url, [campaign]).findings)

    assert set(found) == {"clock", "records"}
    assert tomorrow.cycle_id in found["records"].message


def test_a_disk_that_the_history_will_outgrow_is_found(tmp_path):
    campaign, report = example()
    with open_database(tmp_path) as database:
        store(database, campaign, [report])
    hasty = campaign.model_copy(update={"dispatch_every_min": 0.01, "keep_days": 36_500})

    assert list(troubles(examine_store(database_url(tmp_path), [hasty]).findings)) == ["disk"]


def test_the_reckoned_size_of_a_report_is_enough_and_not_wild():
    campaign, report = example()
    guidance = period_of(campaign, report, None, None).guidance()
    message = report.with_(**dict(guidance)).for_dispatcher(NOON)

    assert all(json.loads(message)[part] for part in ("loads", "outlook", "envelopes"))
    assert len(message) < needs.report_bytes(campaign) < 4 * len(message)
