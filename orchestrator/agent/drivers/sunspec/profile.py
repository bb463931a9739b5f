"""Device profiles: what is known of a make or a model, as data files."""

import re
import unicodedata
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from orchestrator.agent.drivers.plugin import Settings
from orchestrator.agent.drivers.sunspec.quirks import Quirks
from orchestrator.errors import InputError
from orchestrator.files.yaml_file import read_yaml

BUILT_IN = Path(__file__).with_name("profiles")
SUFFIXES = (".yaml", ".yml")


class Habits(Settings):
    """What the driver allows for on every make, and so only the simulator needs to be told."""

    models: Literal["700", "legacy", "float"] = "700"
    missing_points: frozenset[str] = frozenset()
    """Names or patterns, such as `*RvrtTms`. A model goes by `123.*`."""
    enabled_points: frozenset[str] = frozenset()
    """Enable points that are on as delivered."""
    limit_reads_zero: bool = False
    blank_every: NonNegativeInt = 0
    """One in so many reads of the inverter's measurements holds only zeros."""
    refresh_s: NonNegativeFloat = 0.0
    """How long it repeats a reading."""
    shifting_scale_factors: bool = False
    meters: PositiveInt = 1
    """The last is at the point of coupling; the others read the inverter's output."""


class Profile(Settings):
    """The quirks of one make or model, with their sources."""

    make: Annotated[str, Field(pattern=r"\w")]
    """The first words of `Mn` in model 1, in any letter case."""
    models: tuple[str, ...] = ()
    """Patterns for `Md`, such as `Symo*`; by default, any."""
    sources: Annotated[tuple[str, ...], Field(min_length=1)]
    """Where its facts come from."""
    tried_on_hardware: bool
    notes: tuple[str, ...] = ()
    """Shown at commissioning."""
    quirks: Quirks = Quirks()
    habits: Habits = Habits()

    def fits_make(self, make: str) -> bool:
        words = _words(self.make)
        return _words(make)[: len(words)] == words

    def fits(self, make: str, model: str) -> bool:
        patterns = self.models or ["*"]
        return self.fits_make(make) and any(fnmatchcase(model.lower(), x.lower()) for x in patterns)


def read_profiles(own_folder: Path | None = None) -> dict[str, Profile]:
    """By file name, in order of precedence: the user's first, and a model's before its make's."""
    own = _read_folder(own_folder) if own_folder else {}
    return own | {name: profile for name, profile in _built_in().items() if name not in own}


def fitting(profiles: dict[str, Profile], make: str, model: str) -> dict[str, Profile]:
    return {name: profile for name, profile in profiles.items() if profile.fits(make, model)}


def quirks_of(profiles: Iterable[Profile]) -> Quirks:
    """Each key from the first that gives it, so a model's profile keeps its make's safeguards."""
    quirks = Quirks()
    for profile in reversed(list(profiles)):
        quirks = quirks.under(profile.quirks)
    return quirks


@cache
def _built_in() -> dict[str, Profile]:
    return _read_folder(BUILT_IN)


def _read_folder(folder: Path) -> dict[str, Profile]:
    try:
        paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. `profiles` names a folder.") from None
    profiles = {x.stem: read_yaml(x, Profile) for x in paths if not x.name.startswith(".")}
    return dict(sorted(profiles.items(), key=lambda item: not item[1].models))


def _words(name: str) -> list[str]:
    return re.findall(r"\w+", unicodedata.normalize("NFKC", name).lower())
