"""The whole examination, which is safe beside a running service."""

import asyncio
from collections.abc import Sequence
from contextlib import AsyncExitStack

import sqlalchemy as sa

from orchestrator.campaign.model import Campaign
from orchestrator.protocol.broker import Broker
from orchestrator.protocol.mqtt import TIMEOUT_S, MqttLink
from orchestrator.service.agents.roster import PollPacer
from orchestrator.service.doctor import broker as trials
from orchestrator.service.doctor.agents import examine_agents
from orchestrator.service.doctor.findings import Finding, ok, problem
from orchestrator.service.doctor.store import examine_store


async def examine(
    campaigns: Sequence[Campaign], broker: Broker, store: sa.URL, dispatcher: Broker | None = None
) -> list[Finding]:
    """`dispatcher` is the same broker, with the dispatcher's credentials."""
    stored = await asyncio.to_thread(examine_store, store, campaigns)
    findings, pacer = stored.findings, PollPacer()
    async with AsyncExitStack() as stack:
        link = await stack.enter_async_context(MqttLink(broker))
        findings.append(await _connection(link, broker, "service"))
        if not link.connected:
            return findings
        sender = None
        if dispatcher:
            sender = await stack.enter_async_context(MqttLink(dispatcher))
            findings.append(await _connection(sender, dispatcher, "dispatcher"))
        examinations = [
            _examine_feeder(each, link, sender, pacer, stored.report_bytes.get(each.name, 0))
            for each in campaigns
        ]
        for of_feeder in await asyncio.gather(*examinations):
            findings += of_feeder
    return findings


async def _connection(link: MqttLink, broker: Broker, whose: str) -> Finding:
    await trials.until(lambda: link.connected or link.failure, TIMEOUT_S)
    if link.connected:
        return ok("broker", f"{broker.url} admits the {whose}.")
    return problem(
        "broker",
        f"The {whose} cannot connect to {broker.url}: {link.failure or 'it does not answer'}.",
        "Check that it runs, its URL, and the credentials.",
    )


async def _examine_feeder(
    campaign: Campaign,
    pilot: MqttLink,
    dispatcher: MqttLink | None,
    pacer: PollPacer,
    report_bytes: int,
) -> list[Finding]:
    async with pilot.separate() as link:
        await trials.until(lambda: link.connected or link.failure, TIMEOUT_S)
        if link.connected:
            reports = trials.examine_reports(campaign, pilot.separate(), report_bytes)
            findings = [finding async for finding in reports]
            findings += [finding async for finding in examine_agents(campaign, link, pacer)]
            # Last, since some brokers hang up on a client that writes where it may not.
            findings.append(await trials.examine_state(campaign.name, link, dispatcher))
        else:
            findings = [trials.too_few_connections()]
    return [finding.model_copy(update={"feeder": campaign.name}) for finding in findings]
