"""The failures that gridprobe reports by name."""

from collections.abc import Iterator
from contextlib import contextmanager


class GridprobeError(Exception):
    """The root of every failure that gridprobe raises on purpose."""


class InputError(GridprobeError):
    """A file or argument cannot be used. Each problem names its place, cause and remedy."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class PowerFlowError(GridprobeError):
    """The feeder has no steady state at the given loads."""


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Turn a failed import of an optional dependency into the command that installs it."""
    try:
        yield
    except ModuleNotFoundError as missing:
        raise InputError(
            f"{purpose} needs {missing.name}, which is not installed. "
            f'In the gridprobe checkout, run: pip install ".[{extra}]"'
        ) from missing
