"""Find a name as a user typed it, or as a spreadsheet left it."""

import re
from collections.abc import Collection
from functools import cached_property

_WHOLE_NUMBER = re.compile(r"0*([0-9]+)([.,]0+)?")


class NameFinder:
    """A look-up of names that forgives letter case, and what spreadsheets do to numbers."""

    def __init__(self, names: Collection[str]) -> None:
        self._names = names

    def find(self, name: str) -> str | None:
        if name in self._names:
            return name
        matches = self.like(name)
        return matches[0] if len(matches) == 1 else None

    def like(self, name: str) -> list[str]:
        return self._by_folded_name.get(_folded(name), [])

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        by_folded: dict[str, list[str]] = {}
        for name in self._names:
            by_folded.setdefault(_folded(name), []).append(name)
        return by_folded


def _folded(name: str) -> str:
    number = _WHOLE_NUMBER.fullmatch(name.strip())
    return number[1] if number else " ".join(name.casefold().split())
