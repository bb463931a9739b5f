"""Which channels each bus's sum needs, so that a missing one shows as a gap."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from orchestrator.campaign.meter_history.channels import Channel
from orchestrator.campaign.meter_history.history import Seconds
from orchestrator.campaign.meter_history.meter_map import MeterMap
from orchestrator.campaign.meter_history.pivot import Mask
from orchestrator.files.times import DAY_S
from orchestrator.grid.feeder import NamedLoad

_NEVER = (math.inf, math.inf)
_LATE_S = 2 * DAY_S
"""An export channel that begins sooner than this after its import has only a gap."""


@dataclass(frozen=True)
class RequiredChannels:
    """The channels that the buses' sums need, and when each is due."""

    buses: tuple[str, ...]
    spans_s: Mapping[Channel, tuple[float, float]]
    """A channel is due in the intervals that end after the first time, up to the second."""
    silent: tuple[int, ...]
    """The meters of the map that no file gives active values for."""
    unmetered_loads: tuple[NamedLoad, ...]
    has_reactive: bool
    new_exporters: int
    """The meters whose export is taken as zero before it begins, as when PV is installed."""

    @classmethod
    def of(cls, first_ends_s: Mapping[Channel, int], meter_map: MeterMap) -> "RequiredChannels":
        """From the end of each channel's first interval with a value."""
        meters = meter_map.meters
        heard = {channel.meter for channel in first_ends_s}
        heard_buses = {meters[number].bus for number in heard}
        listed = range(len(meters)) if meter_map.path else sorted(heard)
        due = [number for number in listed if meters[number].bus in heard_buses]
        has_reactive = any(channel.reactive for channel in first_ends_s)

        given = {(channel.meter, channel.reactive) for channel in first_ends_s}
        kinds = (False, True) if has_reactive else (False,)
        lacking = [Channel(number, x) for x in kinds for number in due if (number, x) not in given]
        spans_s = {}
        for channel in (*first_ends_s, *lacking):
            meter = meters[channel.meter]
            spans_s[channel] = meter.from_s, meter.until_s
        late_exports = _late_exports(first_ends_s)
        for channel in late_exports:
            from_s, until_s = spans_s[channel]
            spans_s[channel] = max(from_s, first_ends_s[channel] - 1), until_s
        return cls(
            tuple(dict.fromkeys(meters[number].bus for number in due)),
            spans_s,
            tuple(number for number in listed if (number, False) not in given),
            tuple(meter_map.unmetered_loads([meters[number] for number in due])),
            has_reactive,
            len({channel.meter for channel in late_exports}),
        )

    def differs(self, other: "RequiredChannels", ends_s: Seconds) -> Mask:
        """The intervals whose sums the two would make up differently."""
        mine, theirs = ((x.buses, x.unmetered_loads, x.has_reactive) for x in (self, other))
        differs = np.full(len(ends_s), mine != theirs)
        changed = {
            (self.spans_s.get(channel, _NEVER), other.spans_s.get(channel, _NEVER))
            for channel, _ in self.spans_s.items() ^ other.spans_s.items()
        }
        for spans_s in changed:
            due, was_due = ((after < ends_s) & (ends_s <= until) for after, until in spans_s)
            differs |= due != was_due
        return differs


def _late_exports(first_ends_s: Mapping[Channel, int]) -> list[Channel]:
    imports_from_s = {x[:2]: end_s for x, end_s in first_ends_s.items() if not x.exports}
    return [
        channel
        for channel, end_s in first_ends_s.items()
        if channel.exports and end_s > imports_from_s.get(channel[:2], math.inf) + _LATE_S
    ]
