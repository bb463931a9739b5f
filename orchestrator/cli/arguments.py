"""Feeders and times as a person types them. It imports little, so that `pause` starts fast."""

from datetime import UTC, datetime

from orchestrator.errors import InputError
from orchestrator.files.problems import did_you_mean, some_of


def choose_feeder(names: list[str], wanted: str | None) -> str:
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is not None and wanted in names:
        return wanted
    known = f"There are: {some_of(names)}." if names else "There are none yet."
    if wanted is None:
        raise InputError(f"Name a feeder. {known}")
    raise InputError(f"There is no feeder {wanted!r}.{did_you_mean(wanted, names) or f' {known}'}")


def instant(option: str, text: str | None) -> datetime | None:
    if text is None:
        return None
    try:
        parsed = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{option} {text}: write a time like 2026-12-20 or 2026-12-20T10:20, which is in UTC "
            "unless it has an offset."
        ) from None
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)
