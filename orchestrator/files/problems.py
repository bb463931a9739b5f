"""The wording that all readers share, and a way to report every problem at once."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches

from orchestrator.errors import InputError

MAX_PROBLEMS_SHOWN = 50


class Problems(list[str]):
    """The faults found so far in a user's input, to be reported together."""

    @contextmanager
    def collect(self) -> Iterator[None]:
        """Note an `InputError` from the block and carry on after it."""
        try:
            yield
        except InputError as error:
            self.extend(error.problems)

    def raise_any(self) -> None:
        if self:
            raise self.as_error()

    def as_error(self) -> InputError:
        distinct = list(dict.fromkeys(self))
        if len(distinct) > MAX_PROBLEMS_SHOWN:
            distinct[MAX_PROBLEMS_SHOWN:] = [f"... and {len(distinct) - MAX_PROBLEMS_SHOWN} more."]
        return InputError(*distinct)


def did_you_mean(name: str, known: Iterable[str], likeness: float = 0.6) -> str:
    """A sentence, with its leading space, that offers the nearest name; or nothing."""
    by_folded = {other.casefold(): other for other in known}
    nearest = get_close_matches(name.casefold()[:200], by_folded, n=1, cutoff=likeness)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def some_of(names: Sequence[str], most: int = 8) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
