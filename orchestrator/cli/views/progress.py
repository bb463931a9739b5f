"""A sign of life during long work."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar

from rich.console import Console
from rich.progress import (
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
)

T = TypeVar("T")


@contextmanager
def working(task: str) -> Iterator[None]:
    """A spinner and clock on standard error, if that is a terminal. They leave no trace."""
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with _on_terminal(*columns) as progress:
        progress.add_task(task, total=None)
        yield


def counting(items: Iterable[T], task: str, total: int) -> Iterator[T]:
    """The items, with a bar on standard error while they come, if that is a terminal."""
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with _on_terminal(*columns) as progress:
        yield from progress.track(items, total=total, description=task)


@contextmanager
def _on_terminal(*columns: ProgressColumn) -> Iterator[Progress]:
    """Elsewhere it is never started, as older versions of Rich would leave an empty line."""
    console = Console(stderr=True)
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    with progress if console.is_terminal else nullcontext():
        yield progress
