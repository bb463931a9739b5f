"""The feeder's bus for a name as a user typed it."""

import re

from orchestrator.files.names import NameFinder
from orchestrator.files.problems import did_you_mean
from orchestrator.grid.feeder import Feeder

_MAX_NAMES_COMPARED = 200_000
"""Per file: the search for a nearest name is slow on a large feeder."""


class BusFinder:
    """A look-up of buses that forgives letter case, and what spreadsheets do to numbers."""

    def __init__(self, feeder: Feeder) -> None:
        self._buses = feeder.phase_nodes
        self._names = NameFinder(self._buses)
        self._names_compared = 0

    def find(self, name: str) -> str | None:
        return self._names.find(name)

    def why_not(self, name: str) -> str:
        if matches := self._names.like(name):
            return f"bus {name!r} could be {' or '.join(map(repr, matches))}. Spell it exactly."
        if bare := self.find(re.sub(r"(\.\d)+$", "", name)):
            return f"{name!r} names phases. Write {bare!r}, and list them under `phases`."
        self._names_compared += len(self._buses)
        candidates = self._buses if self._names_compared < _MAX_NAMES_COMPARED else ()
        remedy = (
            did_you_mean(name, candidates, 0.5)
            or f" Its buses are named like {next(iter(self._buses))!r}."
        )
        return f"the feeder has no energised bus {name[:80]!r}.{remedy}"
