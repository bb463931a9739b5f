"""The doctor's poll of a feeder's agents, which tries their topics and measures their clocks."""

import asyncio
import statistics
import time
from collections.abc import AsyncIterator, Mapping

from orchestrator.campaign.model import Campaign
from orchestrator.files.problems import some_of
from orchestrator.logs import get_logger
from orchestrator.protocol import topics
from orchestrator.protocol.clock import SteadyClock
from orchestrator.protocol.link import Link
from orchestrator.service.agents.channel import Channel
from orchestrator.service.agents.roster import PollPacer, Presence, Roster
from orchestrator.service.cycle import participants
from orchestrator.service.doctor.broker import ACL_REMEDY, ANSWER_S, refused, until
from orchestrator.service.doctor.findings import Finding, ok, problem, untried, warning
from orchestrator.service.reporting.health import CLOCK_OFFSET_S


async def examine_agents(
    campaign: Campaign, link: Link, pacer: PollPacer
) -> AsyncIterator[Finding]:
    """Its polls are of epoch 0, so they depose no running service."""
    agents, subscribed = [device.id for device in campaign.devices], asyncio.Event()
    channel = Channel(campaign.name, agents, link, get_logger(feeder=campaign.name))
    roster = Roster(channel, agents, campaign.effective_reply_timeout_s, pacer, lambda *_: None)
    tolerance_s, events = participants.clock_tolerance_s(campaign), topics.all_events(campaign.name)
    with channel.open(subscribed.set):
        await until(subscribed.is_set, ANSWER_S)
        if events in link.refused_patterns:
            yield refused(events, "No agent can be heard.")
            return
        present = await roster.call(SteadyClock.set_by(time.time), aim_s=tolerance_s / 3)
    remedy = f"Start their agents. If those run, an ACL denies their topics. {ACL_REMEDY}"
    if not present:
        yield untried("agents", f"None of the {len(agents)} devices answers.", remedy)
        return
    if silent := [agent for agent in agents if agent not in present]:
        yield warning("agents", f"{some_of(silent)}: no answer.", remedy)
    else:
        yield ok("agents", f"All {len(agents)} devices answer.")
    yield _clocks(present, tolerance_s)


def _clocks(present: Mapping[str, Presence], tolerance_s: float) -> Finding:
    clocks = {agent: presence.clock for agent, presence in present.items()}
    if unsure := [agent for agent, clock in clocks.items() if clock.error_s > tolerance_s]:
        return problem(
            "clocks",
            f"{some_of(unsure)}: the round trip is too slow to place the clock within "
            f"{tolerance_s:.3f} s. Cycles would leave them out.",
            "Lengthen slot_s, or speed up the network (Mosquitto: set_tcp_nodelay true).",
        )
    common_s = statistics.median(clock.offset_s for clock in clocks.values())
    if abs(common_s) > CLOCK_OFFSET_S:
        return warning(
            "clocks",
            f"Most agents' clocks differ from this machine's by {common_s:+.1f} s. If this "
            "machine's is the wrong one, reports miss their dispatch by as much.",
            "Check this machine's time source (NTP) first.",
        )
    if adrift := [agent for agent, clock in clocks.items() if abs(clock.offset_s) > CLOCK_OFFSET_S]:
        message = f"{some_of(adrift)}: over {CLOCK_OFFSET_S:g} s off. The service corrects for it."
        return warning("clocks", message, "Check their time source (NTP).")
    most_s = max(abs(clock.offset_s) + clock.error_s for clock in clocks.values())
    return ok("clocks", f"The agents' agree with this machine's within {most_s * 1000:.0f} ms.")
