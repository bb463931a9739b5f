"""Lay the files' values over one another, and add each bus's channels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from orchestrator.campaign.meter_history.blocks import Block, as_slice, row_chunks
from orchestrator.campaign.meter_history.channels import Channel, Quality
from orchestrator.campaign.meter_history.clock import shown
from orchestrator.campaign.meter_history.context import Context
from orchestrator.campaign.meter_history.history import MeterHistory, Powers, Seconds
from orchestrator.campaign.meter_history.pivot import Mask, disagreements
from orchestrator.campaign.meter_history.required_channels import RequiredChannels
from orchestrator.errors import InputError


@dataclass(frozen=True)
class Layer:
    """One file's values. A later layer corrects an earlier one."""

    path: Path
    saved_ns: int
    blocks: Sequence[Block]


def fill(
    history: MeterHistory,
    stale: Mask,
    layers: Sequence[Layer],
    required: RequiredChannels,
    context: Context,
) -> None:
    """Write the history's `stale` rows. A sum is NaN unless every channel due in it is there."""
    rows = np.flatnonzero(stale)
    ends_s = history.ends_s[rows]
    intervals_s = (block.axis.interval_s for layer in layers for block in layer.blocks)
    parts = history.interval_s // math.gcd(history.interval_s, *intervals_s)
    column_of = {channel: column for column, channel in enumerate(required.spans_s)}
    placements = [
        _Placement.of(number, block, ends_s, history.interval_s, parts, column_of)
        for number, layer in enumerate(layers)
        for block in layer.blocks
    ]
    summation = _Summation(required, context)
    for chunk in row_chunks(len(rows), parts * len(column_of)):
        overlay = _Overlay(range(chunk.start * parts, chunk.stop * parts), len(column_of), layers)
        for placement in placements:
            overlay.lay(placement, context)
        values = overlay.usable(context)
        if parts > 1:
            values = values.reshape(-1, parts, len(column_of)).mean(axis=1)
        p_kw, q_kvar = summation.by_bus(values, ends_s[chunk])
        history.p_kw[as_slice(rows[chunk])] = p_kw
        if history.q_kvar is not None:
            history.q_kvar[as_slice(rows[chunk])] = q_kvar


@dataclass(frozen=True)
class _Placement:
    """Where a block's values go, on a grid that cuts each wanted interval into equal parts."""

    layer: int
    block: Block
    rows: NDArray[np.intp]
    """Of the block."""
    first_parts: NDArray[np.intp]
    parts_each: int
    columns: NDArray[np.intp]

    @classmethod
    def of(
        cls,
        layer: int,
        block: Block,
        ends_s: Seconds,
        interval_s: int,
        parts: int,
        column_of: Mapping[Channel, int],
    ) -> "_Placement":
        own_ends_s, part_s = block.axis.ends_s, interval_s // parts
        within = np.searchsorted(ends_s, own_ends_s).clip(max=len(ends_s) - 1)
        since_start_s = own_ends_s - block.axis.interval_s - (ends_s[within] - interval_s)
        rows = np.flatnonzero((since_start_s >= 0) & (since_start_s < interval_s))
        first_parts = (within * parts + since_start_s // part_s)[rows]
        columns = np.array([column_of[channel] for channel in block.channels])
        return cls(layer, block, rows, first_parts, block.axis.interval_s // part_s, columns)


class _Overlay:
    """Every channel's values over a few parts of intervals."""

    def __init__(self, parts: range, channels: int, layers: Sequence[Layer]) -> None:
        self._parts = parts
        self._layers = layers
        self._values = np.zeros((len(parts), channels), np.float32)
        self._qualities = np.zeros(self._values.shape, np.uint8)
        self._source_layers = np.zeros(self._values.shape, np.int16)

    def lay(self, placement: _Placement, context: Context) -> None:
        span = slice(*np.searchsorted(placement.first_parts, (self._parts.start, self._parts.stop)))
        if span.start == span.stop:
            return
        rows, columns = placement.rows[span], as_slice(placement.columns)
        values, qualities = placement.block.take(rows)
        for part in range(placement.parts_each):
            targets = as_slice(placement.first_parts[span] - self._parts.start + part)
            is_sliced = isinstance(targets, slice) or isinstance(columns, slice)
            cells = (targets, columns) if is_sliced else np.ix_(targets, columns)  # type: ignore[arg-type]
            held = self._qualities[cells]
            if not held.any():
                self._values[cells], self._qualities[cells] = values, qualities
                self._source_layers[cells] = placement.layer
                continue
            old, source_layers = self._values[cells], self._source_layers[cells]
            ties = disagreements(old, held, values, qualities, context.tally) & (held == qualities)
            for source_layer in np.unique(source_layers[ties]).tolist():
                end_s = placement.block.axis.ends_s[
                    rows[(ties & (source_layers == source_layer)).any(axis=1)]
                ]
                self._check_order(source_layer, placement.layer, end_s[0], context)
            wins = qualities >= held
            self._values[cells] = np.where(wins, values, old)
            self._qualities[cells] = np.maximum(qualities, held)
            self._source_layers[cells] = np.where(wins, placement.layer, source_layers)

    def usable(self, context: Context) -> Powers:
        """The values, with NaN for a gap."""
        context.tally.values += int(np.count_nonzero(self._qualities))
        context.tally.estimated += int(np.count_nonzero(self._qualities == Quality.ESTIMATED.value))
        least = Quality.ESTIMATED if context.settings.estimated == "use" else Quality.ACTUAL
        self._values[self._qualities < least.value] = np.nan
        return self._values

    def _check_order(self, first: int, second: int, end_s: int, context: Context) -> None:
        earlier, later = self._layers[first], self._layers[second]
        if first == second:
            raise InputError(
                f"{later.path}: two sheets or units give one meter different values at "
                f"{shown(end_s)}. Name the channel in each heading, or remove one of them."
            )
        if earlier.saved_ns > later.saved_ns and not context.settings.corrections:
            raise InputError(
                f"{earlier.path} and {later.path} give one meter different values at "
                f"{shown(end_s)}. The first was saved later, but the second's name sorts later. "
                "Set meter_data.corrections to by_time or by_name, to say which corrects which."
            )


class _Summation:
    """Import less export, times each meter's multiplier, over the channels due at each time."""

    def __init__(self, required: RequiredChannels, context: Context) -> None:
        channels = list(required.spans_s)
        meters = [context.meter_map.meters[channel.meter] for channel in channels]
        place = {bus: number for number, bus in enumerate(required.buses)}
        self._buses = len(place)
        self._exports = as_slice(np.flatnonzero([channel.exports for channel in channels]))
        self._from_s, self._until_s = np.array(list(required.spans_s.values())).T
        self._incomplete = [place[load.bus] for load in required.unmetered_loads]
        pairs = list(zip(channels, meters, strict=True))
        weights = [meter.multiplier * (-1 if channel.exports else 1) for channel, meter in pairs]
        sums = [place[meter.bus] + len(place) * channel.reactive for channel, meter in pairs]
        shape = len(place) * (1 + required.has_reactive), len(channels)
        self._weights = sparse.csr_array((weights, (sums, range(len(channels)))), shape)

    def by_bus(self, values: Powers, ends_s: Seconds) -> tuple[Powers, Powers]:
        """Active and reactive power, by interval and bus."""
        # Exports are written with either sign.
        values[:, self._exports] = np.abs(values[:, self._exports])
        idle = None
        if (self._from_s >= ends_s[0]).any() or (self._until_s < ends_s[-1]).any():
            due = (self._from_s < ends_s[:, None]) & (ends_s[:, None] <= self._until_s)
            values[~due] = 0
            idle = abs(self._weights) @ due.T == 0
        sums = self._weights @ values.T
        if idle is not None:
            sums[idle] = np.nan
        p_kw, q_kvar = sums[: self._buses].T, sums[self._buses :].T
        for each in (p_kw, q_kvar) if q_kvar.size else (p_kw,):
            each[:, self._incomplete] = np.nan
        return p_kw, q_kvar
