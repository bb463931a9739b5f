"""The doctor's trials of a broker. No inverter moves, and no report changes."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, suppress

from orchestrator.campaign.model import Campaign
from orchestrator.protocol import topics
from orchestrator.protocol.echo import Echo
from orchestrator.protocol.link import Delivery, Link
from orchestrator.protocol.survey import SMALL_BYTES, Survey, SurveyError, check_message
from orchestrator.service.doctor import needs
from orchestrator.service.doctor.findings import Finding, ok, problem, untried, warning

ANSWER_S = 2.0
POLL_S = 0.02
MOST_IN_BURST = 2000
ACL_REMEDY = "On Mosquitto, run `gridprobe broker-config` again, and reload the broker."


async def until(condition: Callable[[], object], most_s: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(most_s):
            while not condition():  # noqa: ASYNC110 - the conditions have no one event
                await asyncio.sleep(POLL_S)
    return bool(condition())


async def examine_reports(
    campaign: Campaign, link: Link, last_report_bytes: int
) -> AsyncIterator[Finding]:
    """`link` is not yet open. The broker may hang up on it."""
    feeder, echo = campaign.name, Echo(link, ANSWER_S)
    check = topics.broker_check(feeder)
    with ExitStack() as listeners:
        for pattern in (topics.report(feeder), topics.all_report_parts(feeder)):
            listeners.enter_context(link.listening(pattern, lambda _: None))
        listeners.enter_context(link.listening(check, echo.hear, echo.on_connect))
        async with link:
            if not await echo.connected():
                yield too_few_connections()
                return
            survey = Survey(echo, check)
            try:
                reads_back = await survey.reads_back()
                yield _read_back(feeder, link, reads_back=reads_back)
                report_bytes = max(needs.report_bytes(campaign), last_report_bytes)
                result_bytes = needs.result_bytes(campaign)
                limits = await survey.limits(max(report_bytes, result_bytes), reads_back=reads_back)
                if reads_back or limits.max_bytes:
                    yield _size(limits.max_bytes, report_bytes, result_bytes)
                else:
                    yield untried("message size", "Nothing can be read back.", ACL_REMEDY)
                if reads_back or not limits.accepts_retained:
                    yield _retention(limits.accepts_retained and await survey.keeps_retained())
                if reads_back:
                    yield await _queue(echo, check, len(campaign.devices))
            except SurveyError as error:
                remedy = f"Let the service read and write {topics.under_report(feeder)}."
                yield problem("report topics", f"The trial ended early: {error}.", remedy)


async def examine_state(feeder: str, link: Link, dispatcher: Link | None) -> Finding:
    """The service ignores an empty state message, so one can be sent through safely."""
    topic, subscribed = topics.state(feeder), asyncio.Event()
    heard: list[Delivery] = []
    with link.listening(topic, heard.append, subscribed.set):
        await until(subscribed.is_set, ANSWER_S)
        if topic in link.refused_patterns:
            return refused(topic, "Switch and tap states sent there are lost.")
        (dispatcher or link).send(topic, b"")
        if await until(lambda: heard, ANSWER_S):
            return ok("state topic", f"Messages on {topic} reach the service.")
    if dispatcher:
        message = f"The dispatcher's message on {topic} did not reach the service."
        remedy = f"Let the dispatcher write it, and the service read it. {ACL_REMEDY}"
        return problem("state topic", message, remedy)
    message = f"The subscription to {topic} is granted, but an ACL may still withhold its messages."
    return untried("state topic", message, "Give --dispatcher-credentials to send one through.")


def refused(topic: str, consequence: str) -> Finding:
    message = f"The broker refuses the subscription to {topic}. {consequence}"
    return problem("subscriptions", message, "Let the service subscribe to it.")


def too_few_connections() -> Finding:
    return problem(
        "connections",
        "The broker took one connection, but not a further one.",
        "Allow the service two for each feeder and one more (Mosquitto: max_connections).",
    )


def _read_back(feeder: str, link: Link, *, reads_back: bool) -> Finding:
    subtree, subject = topics.under_report(feeder), "report topics"
    if link.refused_patterns:
        message = f"The broker refuses subscriptions to {', '.join(sorted(link.refused_patterns))}."
    elif not reads_back:
        message = f"A message to {topics.broker_check(feeder)} does not come back."
    else:
        return ok(subject, f"Messages under {subtree} come back, so reports can be confirmed.")
    remedy = f"Let the service read and write {subtree}. {ACL_REMEDY}"
    return problem(subject, f"{message} Reports cannot be confirmed, and may be lost.", remedy)


def _size(max_bytes: int | None, report_bytes: int, result_bytes: int) -> Finding:
    subject, needed_bytes = "message size", max(report_bytes, result_bytes)
    if max_bytes is None:
        return ok(subject, f"{needed_bytes} bytes pass, which is the most that this feeder needs.")
    found = f"The broker carries about {max_bytes} bytes."
    remedy = f"Raise message_size_limit and max_packet_size to {2 * needed_bytes} or more."
    if max_bytes < result_bytes:
        message = f"{found} An agent's readings take up to {result_bytes}, and would be lost."
        return problem(subject, message, f"{remedy} Or use fewer slots.")
    message = (
        f"{found} The report takes up to {report_bytes}. It would go in parts, and a dispatcher "
        "that does not join them would get no loads."
    )
    return problem(subject, message, f"{remedy} If the dispatcher joins parts, nothing is needed.")


def _retention(retains: bool) -> Finding:
    if retains:
        return ok("retention", "Retained messages are kept.")
    return problem(
        "retention",
        "The broker keeps no retained messages. A dispatcher that connects late must wait for the "
        "report to be repeated, and a restarted service has no feeder state.",
        "Set retain_available true. If it cannot be, keep the dispatcher connected, and have it "
        "publish the state before each cycle.",
    )


async def _queue(echo: Echo, topic: str, devices: int) -> Finding:
    """All of a feeder's agents answer at once."""
    await echo.connected()
    burst = {check_message(SMALL_BYTES) for _ in range(min(devices, MOST_IN_BURST))}
    heard: set[bytes] = set()
    with echo.link.listening(topic, lambda delivery: heard.add(delivery.payload)):
        for message in burst:
            echo.link.send(topic, message)
        if await until(lambda: burst <= heard, ANSWER_S + POLL_S * len(burst)):
            return ok("queue", f"A burst of {len(burst)} messages, one for each device, passes.")
    return warning(
        "queue",
        f"Only {len(burst & heard)} of a burst of {len(burst)} messages passed. The service asks "
        "again, but arming takes longer, and devices may be left out.",
        f"Raise max_queued_messages to {max(1000, 10 * devices)} or more.",
    )
