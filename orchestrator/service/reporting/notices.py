"""What can be wrong with a feeder, in the words that every display and alert uses."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Literal, get_args

from orchestrator.probing.estimation.results import Result

Level = Literal["error", "warning", "info"]


class Cause(StrEnum):
    """The kinds of trouble, in fixed words, so that they can be a metric's label."""

    DEVICE_ALARM = "an inverter may be off nominal"
    NO_BROKER = "the broker cannot be reached"
    SUBSCRIPTION_REFUSED = "the broker refuses a subscription"
    COMMANDS_TOO_LARGE = "the broker hangs up on large commands"
    REPORT_UNDELIVERED = "the report does not reach the dispatcher"
    REPORT_OVERDUE = "the dispatcher has no report for the dispatch"
    REPORT_UNCONFIRMED = "the report's delivery cannot be confirmed"
    REPORT_IN_PARTS = "the report is too large for the broker"
    REPORT_NOT_RETAINED = "the broker does not retain the report"
    NO_REPORT_YET = "no report has been delivered since the start"
    FEEDER_STOPPED = "the feeder has stopped on an error"
    CYCLES_STALLED = "cycles have stopped"
    STORE_UNWRITABLE = "the store cannot be written"
    STORE_UNREADABLE = "the store cannot be read"
    LEASE_NOT_RENEWED = "the lease cannot be renewed"
    RECORD_DAMAGED = "a damaged record was set aside"
    OUTPUT_UNREAD = "the service's output is not being read"
    CAMPAIGN_REFUSED = "the changed campaign is invalid"
    AGENTS_OFFLINE = "agents are offline"
    DEVICE_PROBLEM = "a device has a problem"
    CLOCK_ADRIFT = "an agent's clock is adrift"
    MESSAGES_REFUSED = "messages refused since the start"
    BLACKOUT = "the next cycle falls in a blackout"
    PAUSED = "probing is paused"
    ESTIMATE_EXPIRED = "the last estimate has expired"


class Notice(Result):
    """One thing about a feeder that needs attention."""

    level: Level
    """An error makes the feeder unhealthy."""
    message: str
    cause: str = ""
    """The kind of trouble, in words that do not vary."""
    cycle_id: str | None = None

    @classmethod
    def of(
        cls, level: Level, cause: Cause, detail: str = "", cycle_id: str | None = None
    ) -> "Notice":
        message = f"{cause}: {detail}" if detail else str(cause)
        return cls(level=level, message=message, cause=cause, cycle_id=cycle_id)


def gravest_first(notices: Iterable[Notice]) -> tuple[Notice, ...]:
    return tuple(sorted(notices, key=lambda notice: get_args(Level).index(notice.level)))
