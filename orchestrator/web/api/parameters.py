"""Parameters and answers that several routes share."""

from datetime import UTC, datetime
from typing import Annotated, Any, TypeVar

from fastapi import HTTPException, Path, Query
from pydantic import AfterValidator

from orchestrator.probing.estimation.results import Result
from orchestrator.service.store.queries import CURSOR_PATTERN

T = TypeVar("T")

STORABLE = r"^[^\x00]*$"  # PostgreSQL refuses a NUL


def _in_utc_by_default(instant: datetime) -> datetime:
    return instant if instant.tzinfo else instant.replace(tzinfo=UTC)


Instant = Annotated[datetime, AfterValidator(_in_utc_by_default)]
Name = Annotated[str, Path(pattern=STORABLE)]
FeederFilter = Annotated[str | None, Query(pattern=STORABLE, description="Only this feeder.")]
Since = Annotated[Instant | None, Query(description="Dispatches at or after this time.")]
Until = Annotated[Instant | None, Query(description="Dispatches before this time.")]
Cursor = Annotated[
    str | None, Query(pattern=CURSOR_PATTERN, description="The last page's `next_cursor`.")
]


class Problem(Result):
    detail: str


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": Problem} for status in statuses}


def found(value: T | None, what: str, name: str) -> T:
    if value is None:
        raise HTTPException(404, f"There is no {what} {name!r}.")
    return value
