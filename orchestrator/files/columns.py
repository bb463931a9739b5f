"""Match a table's headings to the columns that a reader wants, and to their units."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

KILOWATTS = {"kw": 1.0, "w": 1e-3, "mw": 1e3}
KILOVARS = {"kvar": 1.0, "var": 1e-3, "mvar": 1e3, "kvars": 1.0}


@dataclass(frozen=True)
class Column:
    """A column that a reader wants, with the other headings and units that it accepts."""

    name: str
    stems: tuple[str, ...] = ()
    """Other headings for it, less the unit, in lower case without spaces or punctuation."""
    units: Mapping[str, float] = field(default_factory=dict)
    """The factor to the column's own unit, by the unit that a heading may name."""
    required: bool = True

    def unit_in(self, heading: str) -> str | None:
        """The unit that `heading` names, "" for none, or None if it is not this column's."""
        key = squeeze(heading)
        if key == squeeze(self.name):
            return ""
        for stem in self.stems if key else ():
            unit = key.removeprefix(stem)
            if key.startswith(stem) and (not unit or unit.removeprefix("in") in self.units):
                return unit.removeprefix("in")
        return None

    def resembles(self, heading: str) -> bool:
        """Whether `heading` is this column's in some other unit, as "p (hp)" is for p_kw."""
        words = re.split(r"[\W_]+", heading.strip().casefold())
        return bool(self.units) and len(words) > 1 and words[0] in self.stems


def squeeze(heading: str) -> str:
    """Fold case and drop everything but letters, digits and unit signs."""
    return re.sub(r"[^\w%°]|_", "", unicodedata.normalize("NFKC", heading).casefold())


def match_headings(headings: Sequence[str], columns: Sequence[Column]) -> dict[str, list[int]]:
    """The positions that each column was found at."""
    found = {
        column.name: [i for i, text in enumerate(headings) if column.unit_in(text) is not None]
        for column in columns
    }
    return {name: positions for name, positions in found.items() if positions}
