"""One run of every check, and its record as JUnit XML."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal
from xml.etree import ElementTree

from orchestrator.errors import GridprobeError
from orchestrator.protocol import topics
from orchestrator.protocol.link import Link
from simulators.conformance.checks import CHECKS
from simulators.conformance.examiner import Examiner, Nonconformity, NotApplicable, Terms

START_TIMEOUTS = 10


@dataclass(frozen=True)
class Outcome:
    check: str
    verdict: Literal["passed", "failed", "skipped"]
    message: str
    seconds: float


async def examine(link: Link, terms: Terms) -> AsyncIterator[Outcome]:
    """Each check's outcome as it comes. An agent that never answers fails only the first."""
    exam, subscribed = Examiner(link, terms), asyncio.Event()
    with link.listening(topics.events(terms.feeder, terms.agent), exam.hear, subscribed.set):
        try:
            await asyncio.wait_for(subscribed.wait(), START_TIMEOUTS * terms.timeout_s)
        except TimeoutError:
            raise GridprobeError("The broker cannot be reached, so nothing was checked.") from None
        yield (first := await _outcome(comes_online, exam))
        if first.verdict == "passed":
            for check in (*CHECKS, sends_only_valid_messages):
                yield await _outcome(check, exam)


async def comes_online(exam: Examiner) -> None:
    for _ in range(START_TIMEOUTS - 1):
        with suppress(Nonconformity):
            await exam.rested()
            return
    await exam.rested()


async def sends_only_valid_messages(exam: Examiner) -> None:
    await exam.poll()
    if exam.unreadable:
        raise Nonconformity(f"{len(exam.unreadable)} broke the schema, first: {exam.unreadable[0]}")


async def _outcome(check: Callable[[Examiner], Awaitable[None]], exam: Examiner) -> Outcome:
    began_at = exam.clock.now()
    verdict: Literal["passed", "failed", "skipped"] = "passed"
    message = ""
    try:
        await check(exam)
    except Nonconformity as error:
        verdict, message = "failed", str(error)
    except NotApplicable as error:
        verdict, message = "skipped", str(error)
    finally:
        exam.call_off()
        exam.confirm_leftovers()
    return Outcome(check.__name__, verdict, _printable(message), exam.clock.now() - began_at)


def junit_xml(terms: Terms, outcomes: Sequence[Outcome]) -> bytes:
    verdicts = [outcome.verdict for outcome in outcomes]
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root,
        "testsuite",
        name=f"gridprobe conformance of {terms.agent}",
        tests=str(len(outcomes)),
        failures=str(verdicts.count("failed")),
        errors="0",
        skipped=str(verdicts.count("skipped")),
        time=f"{sum(outcome.seconds for outcome in outcomes):.3f}",
    )
    for outcome in outcomes:
        case = ElementTree.SubElement(
            suite,
            "testcase",
            classname=terms.agent,
            name=outcome.check,
            time=f"{outcome.seconds:.3f}",
        )
        if outcome.verdict != "passed":
            tag = "failure" if outcome.verdict == "failed" else "skipped"
            ElementTree.SubElement(case, tag, message=outcome.message)
    ElementTree.indent(root)
    xml: bytes = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
    return xml


def _printable(text: str) -> str:
    """An agent's words may hold characters that XML forbids and a terminal obeys."""
    return "".join(character if character.isprintable() else " " for character in text)
