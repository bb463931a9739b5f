"""What every format's reader is given, and the account that it keeps."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

from orchestrator.campaign.meter_history.meter_map import MeterMap
from orchestrator.campaign.meter_history.settings import MeterData
from orchestrator.files.columns import squeeze


@dataclass
class Tally:
    """What one pass over the files came across."""

    values: int = 0
    estimated: int = 0
    duplicates: int = 0
    corrected: int = 0
    unmatched: set[str] = field(default_factory=set)
    """Names in the files that are no meter, bus or load. They are personal data."""
    found: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """The forms, units, zones and so on that were read, and the notes on them, by topic."""


@dataclass(frozen=True)
class Context:
    """The campaign's settings and map, and the tally of one pass over the files."""

    settings: MeterData
    meter_map: MeterMap
    tally: Tally = field(default_factory=Tally)

    def find_meter(self, name: str) -> int | None:
        number = self.meter_map.find(name)
        if number is None and name:
            self.tally.unmatched.add(name)
        return number

    def translate(self, word: str) -> str:
        return self._synonyms.get(squeeze(word) or word, word) if self._synonyms else word

    def note(self, topic: str, text: str) -> None:
        self.tally.found[topic].add(text)

    @cached_property
    def _synonyms(self) -> dict[str, str]:
        return {squeeze(theirs) or theirs: ours for theirs, ours in self.settings.synonyms.items()}
