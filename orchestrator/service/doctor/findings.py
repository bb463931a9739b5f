"""What the doctor says about one thing that it tried."""

from typing import Literal

from orchestrator.probing.estimation.results import Result


class Finding(Result):
    """The outcome of one trial, with what to change."""

    feeder: str | None = None
    """None for what all feeders share."""
    subject: str
    verdict: Literal["ok", "untried", "warning", "problem"]
    message: str
    remedy: str | None = None


def ok(subject: str, message: str) -> Finding:
    return Finding(subject=subject, verdict="ok", message=message)


def untried(subject: str, message: str, remedy: str) -> Finding:
    return Finding(subject=subject, verdict="untried", message=message, remedy=remedy)


def warning(subject: str, message: str, remedy: str) -> Finding:
    """The service works, with a shortcoming."""
    return Finding(subject=subject, verdict="warning", message=message, remedy=remedy)


def problem(subject: str, message: str, remedy: str) -> Finding:
    return Finding(subject=subject, verdict="problem", message=message, remedy=remedy)
