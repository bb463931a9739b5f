"""A file or a growing folder of exports, kept as sums by bus and brought up to date cheaply.

No meter's values outlive a call. A correction therefore needs the files that it overlaps to be
read again, and nothing else does.
"""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orchestrator.campaign.meter_history.blocks import Block, as_slice
from orchestrator.campaign.meter_history.bus_sums import Layer, fill
from orchestrator.campaign.meter_history.channels import Channel
from orchestrator.campaign.meter_history.context import Context, Tally
from orchestrator.campaign.meter_history.folder import Version, list_exports
from orchestrator.campaign.meter_history.formats import read_blocks
from orchestrator.campaign.meter_history.history import MeterHistory, Powers, Seconds
from orchestrator.campaign.meter_history.intervals import with_interval
from orchestrator.campaign.meter_history.meter_map import MeterMap
from orchestrator.campaign.meter_history.pivot import MAX_VALUES, TOO_MANY_VALUES, Mask
from orchestrator.campaign.meter_history.required_channels import RequiredChannels
from orchestrator.campaign.meter_history.settings import MeterData
from orchestrator.errors import InputError
from orchestrator.files.problems import some_of
from orchestrator.files.times import DAY_S
from orchestrator.grid.feeder import Feeder


@dataclass(frozen=True)
class _Outline:
    """What is remembered of a file: when and for which channels it has values, but not them."""

    version: Version
    spans_s: Seconds
    """The start and end of each unbroken run of intervals."""
    grids: frozenset[tuple[int, int]]
    """Each interval's length, with the remainder of its ends."""
    evident_s: frozenset[int]
    channels: NDArray[np.int32]
    first_ends_s: Seconds

    def touches(self, ends_s: Seconds, interval_s: int) -> Mask:
        """Which of these intervals it has times in."""
        first = np.searchsorted(ends_s, self.spans_s[:, 0], side="right")
        after = np.searchsorted(ends_s, self.spans_s[:, 1] + interval_s)
        touched = np.zeros(len(ends_s), bool)
        for start, stop in zip(first.tolist(), after.tolist(), strict=True):
            touched[start:stop] = True
        return touched


@dataclass(frozen=True)
class Contents:
    """An archive's sums, and an outline of each file behind them."""

    history: MeterHistory
    required: RequiredChannels
    outlines: Mapping[Path, _Outline]
    tally: Tally
    """Of the files that the last update read, which is all of them the first time."""


class Archive:
    """The sums by bus of one meter history, with what is needed to update them as files change."""

    def __init__(self, path: Path, feeder: Feeder, settings: MeterData) -> None:
        self.meter_map = MeterMap(feeder, settings)
        self._path = path
        self._settings = settings
        self._channels: dict[Channel, int] = {}
        self._versions: dict[Path, Version] | None = None
        self._contents: Contents | None = None
        self._problems: Sequence[str] = ()

    def contents(self) -> Contents:
        """Reads what has changed since the last call. So a refusal too is repeated for free."""
        versions = list_exports(self._path, self._settings)
        if versions != self._versions:
            try:
                self._contents, self._problems = self._updated(versions), ()
            except InputError as error:
                self._problems = [self.meter_map.masked(problem) for problem in error.problems]
            except OSError as error:  # it may pass, so it is not remembered
                cause = (
                    f"{error.filename or self._path}: cannot be read: {error.strerror or error}."
                )
                raise InputError(self.meter_map.masked(cause)) from None
            self._versions = versions
        if self._problems or self._contents is None:
            raise InputError(*self._problems)
        return self._contents

    def _updated(self, versions: Mapping[Path, Version]) -> Contents:
        context, old = Context(self._settings, self.meter_map), self._contents
        before = old.outlines if old else {}
        kept = {path: x for path, x in before.items() if versions.get(path) == x.version}
        blocks = _read([path for path in versions if path not in kept], context)
        evident_s = _evident_s(*blocks.values()).union(*(x.evident_s for x in kept.values()))
        if old and evident_s != set().union(*(x.evident_s for x in before.values())):
            blocks |= _read(list(kept), context)  # sparse files took their interval from these
            kept, old = {}, None
        blocks = _with_intervals(blocks, evident_s, self._settings)
        outlines = {
            path: kept.get(path) or self._outline(version, blocks[path])
            for path, version in versions.items()
        }
        required = self._required_channels(list(outlines.values()), context)
        interval_s, ends_s = self._ends_s(list(outlines.values()))

        stale = np.ones(len(ends_s), bool)
        if old and old.history.interval_s == interval_s:
            stale = required.differs(old.required, ends_s) | ~np.isin(ends_s, old.history.ends_s)
            for path, outline in (*before.items(), *outlines.items()):
                if path not in kept:
                    stale |= outline.touches(ends_s, interval_s)
        history = _carried_over(old.history if old else None, required, ends_s, interval_s, stale)
        if stale.any():
            wanted_s = ends_s[stale]
            overlapped = [path for path, x in kept.items() if x.touches(wanted_s, interval_s).any()]
            blocks |= _with_intervals(_read(overlapped, context), evident_s, self._settings)
            layers = [Layer(x, versions[x].saved_ns, blocks[x]) for x in versions if x in blocks]
            fill(history, stale, layers, required, context)
        for array in (history.ends_s, history.p_kw, history.q_kvar):
            if array is not None:
                array.flags.writeable = False
        return Contents(history, required, outlines, context.tally)

    def _outline(self, version: Version, blocks: Sequence[Block]) -> _Outline:
        spans_s, grids = [np.empty((0, 2), np.int64)], set()
        channels: list[int] = []
        first_ends_s = [np.empty(0, np.int64)]
        for block in blocks:
            ends_s, interval_s = block.axis.ends_s, block.axis.interval_s
            breaks = np.flatnonzero(np.diff(ends_s) != interval_s)
            spans_s.append(np.c_[ends_s[np.r_[0, breaks + 1]] - interval_s, ends_s[[*breaks, -1]]])
            grids |= {(interval_s, rest_s) for rest_s in np.unique(ends_s % interval_s).tolist()}
            channels += [self._channels.setdefault(x, len(self._channels)) for x in block.channels]
            first_ends_s.append(ends_s[block.first_rows])
        return _Outline(
            version,
            np.concatenate(spans_s),
            frozenset(grids),
            _evident_s(blocks),
            np.array(channels, np.int32),
            np.concatenate(first_ends_s),
        )

    def _required_channels(
        self, outlines: Sequence[_Outline], context: Context
    ) -> RequiredChannels:
        never_s = np.iinfo(np.int64).max
        first_ends_s = np.full(len(self._channels), never_s)
        for outline in outlines:
            np.minimum.at(first_ends_s, outline.channels, outline.first_ends_s)
        pairs = zip(self._channels, first_ends_s.tolist(), strict=True)
        if heard := {channel: end_s for channel, end_s in pairs if end_s != never_s}:
            return RequiredChannels.of(heard, self.meter_map)
        if not (names := len(context.tally.unmatched)):
            left_out = some_of(sorted(context.tally.found["left out"]))
            remark = f" Left out: {left_out}." if left_out else ""
            raise InputError(f"{self._path}: holds no meter's values yet.{remark}")
        if self.meter_map.path:
            raise InputError(
                f"{self._path}: none of the {names} meters that it names is in "
                f"{self.meter_map.path}. Check that both use the same kind of id."
            )
        raise InputError(
            f"{self._path}: none of the {names} meters that it names is a bus or a load of the "
            "feeder. Set meter_data.map to a table with the columns meter and bus."
        )

    def _ends_s(self, outlines: Sequence[_Outline]) -> tuple[int, Seconds]:
        """The shortest interval that all the files' intervals fill, and its ends that are kept."""
        grids = {grid for outline in outlines for grid in outline.grids}
        interval_s, (_, phase_s) = math.lcm(*(length_s for length_s, _ in grids)), max(grids)
        if any(phase_s % length_s != rest_s for length_s, rest_s in grids):
            raise InputError(
                f"{self._path}: some intervals begin in the middle of others. Check that "
                "meter_data.zone is right for every file, and that no time is out of step."
            )
        spans_s = np.unique(np.concatenate([outline.spans_s for outline in outlines]), axis=0)
        firsts, lasts = (spans_s - phase_s + (0, -1)).T // interval_s + 1
        counts = [np.arange(first, last + 1) for first, last in zip(firsts, lasts, strict=True)]
        ends_s = np.unique(np.concatenate(counts)) * interval_s + phase_s
        if keep_days := self._settings.keep_days:
            ends_s = ends_s[ends_s > min(ends_s[-1], time.time()) - keep_days * DAY_S]
        return interval_s, ends_s


def _read(paths: Sequence[Path], context: Context) -> dict[Path, list[Block]]:
    blocks, values = {}, 0
    for path in paths:
        with _naming_the_file(path):
            blocks[path] = read_blocks(path, context)
            values += sum(pivot.size for pivot in {block.pivot for block in blocks[path]})
            if values > MAX_VALUES:
                raise ValueError(f"with the files before it, {TOO_MANY_VALUES}")
    return blocks


def _evident_s(*files: Sequence[Block]) -> frozenset[int]:
    return frozenset(x.axis.interval_s for blocks in files for x in blocks if x.axis.is_evident)


def _with_intervals(
    blocks: Mapping[Path, list[Block]], evident_s: frozenset[int], settings: MeterData
) -> dict[Path, list[Block]]:
    settled = {}
    for path, each in blocks.items():
        with _naming_the_file(path):
            settled[path] = [with_interval(block, evident_s, settings) for block in each]
    return settled


@contextmanager
def _naming_the_file(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _carried_over(
    old: MeterHistory | None,
    required: RequiredChannels,
    ends_s: Seconds,
    interval_s: int,
    stale: Mask,
) -> MeterHistory:
    """A history with the old one's rows where they are not stale, and the rest yet to be filled."""
    rows = np.flatnonzero(~stale)

    def carried(powers: Powers | None) -> Powers:
        if old is None or powers is None or not rows.size:
            return _with_room(len(ends_s), len(required.buses))
        only_appends = len(rows) == len(powers) == rows[-1] + 1
        if only_appends and powers.base is not None and len(powers.base) >= len(ends_s):
            return powers.base[: len(ends_s)]  # whoever holds the old rows sees no change
        new = _with_room(len(ends_s), len(required.buses))
        new[as_slice(rows)] = powers[as_slice(np.searchsorted(old.ends_s, ends_s[rows]))]
        return new

    q_kvar = carried(old.q_kvar if old else None) if required.has_reactive else None
    return MeterHistory(
        required.buses, ends_s, interval_s, carried(old.p_kw if old else None), q_kvar
    )


def _with_room(rows: int, buses: int) -> Powers:
    """Spare rows take no memory until they are written, and save copying the year each day."""
    return np.empty((2 * rows, buses), np.float32)[:rows]
