"""Hold the meters' total against the feeder head's, to catch a wrong unit or a shifted clock."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from statistics import fmean
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from orchestrator.campaign.meter_history.coverage import Coverage
from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.sections.base import Section
from orchestrator.campaign.sections.devices import Meter
from orchestrator.grid.feeder import RealArray

FEWEST_CYCLES_FOR_RATIO = 3
FEWEST_CYCLES_FOR_CLOCK = 12
MOST_SHIFT_S = 14 * 3600

# A probe's seconds are not an interval's mean; the smallest slip of unit halves or doubles it.
_PLAUSIBLE_RATIO = (0.75, 1.4)
_PLAUSIBLE_RATIO_IF_SCALED = (0.35, 2.8)
_WELL_COVERED = 0.8
_MOST_LOSSES = 0.1
"""Of the whole load. The head supplies them, and no customer's meter sees them."""
_LEAST_CORRELATION = 0.7
_LEAST_LOG_LIKELIHOOD_GAIN = 6.0


class HeadCheck(Section):
    verdict: Literal["agrees", "disagrees", "not checked"]
    message: str
    cycles: int = 0
    """Those that the history has an interval for."""
    ratio: float | None = None
    """The meters' total, scaled up to the feeder file's whole load, over the head's supply."""
    shift_s: int | None = None
    """How far the history's times are ahead of the head's; None where the cycles cannot tell."""


class HeadComparison:
    """What the head supplied in each cycle to the buses without a device, and their meters' sum."""

    def __init__(
        self,
        campaign: Campaign,
        history: MeterHistory,
        coverage: Coverage,
        cycles: Mapping[datetime, Iterable[Reading]],
    ) -> None:
        self._history = history
        self._has_cycles = bool(cycles)
        self._heads = _heads(campaign)
        others = [x for x in campaign.devices if x not in self._heads and x.line is None]
        supplied = {
            time.timestamp(): _supplied_kw(campaign, self._heads, others, readings)
            for time, readings in cycles.items()
        }
        self.times_s = np.array([time_s for time_s, kw in supplied.items() if kw is not None])
        self.supplied_kw = np.array([kw for kw in supplied.values() if kw is not None])
        left_out = {device.bus for device in others if device.reads_net}
        filed_kw = coverage.filed_kw
        unmetered_kw = sum(kw for bus, kw in filed_kw.items() if bus not in left_out)
        self._unmetered_share = unmetered_kw / sum(filed_kw.values()) if unmetered_kw else 1.0
        self._share = coverage.share_of_load(without=left_out)
        self.metered_kw = coverage.total_kw(without=left_out) / (self._share or np.nan)
        """By interval, scaled up to all of the feeder file's load."""

    def check(self) -> HeadCheck:
        metered_kw = self._metered_at(0)
        both = ~np.isnan(metered_kw)
        cycles, supplied_kw = int(both.sum()), self.supplied_kw[both]
        if cycles < FEWEST_CYCLES_FOR_RATIO or not supplied_kw.any():
            return HeadCheck(verdict="not checked", message=self._why_not(), cycles=cycles)
        ratio = float(metered_kw[both] @ np.sign(supplied_kw) / np.abs(supplied_kw).sum())
        shift_s = self._shift_s(metered_kw)
        low, high = _PLAUSIBLE_RATIO if self._share > _WELL_COVERED else _PLAUSIBLE_RATIO_IF_SCALED
        low *= max(1 - _MOST_LOSSES / self._unmetered_share, 0.1)
        is_plausible, interval_s = low < ratio < high, self._history.interval_s
        sentences = [f"In {cycles} cycles, the meters' total is {ratio:.3g} times the head's."]
        if not is_plausible:
            sentences.append(_unit_advice(ratio, interval_s))
        sentences.append(_clock_advice(shift_s, interval_s))
        return HeadCheck(
            verdict="agrees" if is_plausible and not shift_s else "disagrees",
            message=" ".join(sentences),
            cycles=cycles,
            ratio=ratio,
            shift_s=shift_s,
        )

    def _why_not(self) -> str:
        if not self._heads:
            return "The campaign has no meter at the feeder head."
        if not self._has_cycles:
            return "There are no cycles to go by. Give --readings, or the service's --data-dir."
        return f"Fewer than {FEWEST_CYCLES_FOR_RATIO} cycles fall within complete intervals."

    def _metered_at(self, shift_s: int) -> RealArray:
        ends_s, times_s = self._history.ends_s, self.times_s + shift_s
        if not len(ends_s):
            return np.full(len(times_s), np.nan)
        rows = np.searchsorted(ends_s, times_s, side="right").clip(max=len(ends_s) - 1)
        within = (ends_s[rows] - self._history.interval_s <= times_s) & (times_s < ends_s[rows])
        return np.where(within, self.metered_kw[rows], np.nan)

    def _shift_s(self, unshifted_kw: RealArray) -> int | None:
        """The shift under which the total follows the head clearly best."""
        interval_s = self._history.interval_s
        gains = {}
        for shift_s in range(-MOST_SHIFT_S, MOST_SHIFT_S + 1, interval_s):
            shifted_kw = self._metered_at(shift_s)
            both = ~np.isnan(shifted_kw + unshifted_kw)
            if both.sum() < FEWEST_CYCLES_FOR_CLOCK:
                continue
            shifted, unshifted = (self._correlation(x, both) for x in (shifted_kw, unshifted_kw))
            if shifted >= _LEAST_CORRELATION:
                # A straight line's residual variance goes as 1 - r².
                residuals = (1.000001 - max(unshifted, 0) ** 2) / (1.000001 - shifted**2)
                gains[shift_s] = both.sum() / 2 * np.log(residuals)
        best_s = max(gains, key=gains.__getitem__, default=None)
        if best_s is not None and gains[best_s] > _LEAST_LOG_LIKELIHOOD_GAIN:
            return best_s
        return 0 if 0 in gains else None

    def _correlation(self, metered_kw: RealArray, cycles: NDArray[np.bool_]) -> float:
        pair = metered_kw[cycles], self.supplied_kw[cycles]
        return float(np.corrcoef(*pair)[0, 1]) if all(np.ptp(each) for each in pair) else 0.0


def _heads(campaign: Campaign) -> list[Meter]:
    at_source = [x for x in campaign.meters if x.bus in campaign.grid.source_buses]
    return [x for x in at_source if x.reads_net] or [x for x in at_source if x.line]


def _supplied_kw(
    campaign: Campaign, heads: Sequence[Meter], others: Sequence[Meter], readings: Iterable[Reading]
) -> float | None:
    """The head's power and the devices' injections, over the slots. None if the head is unheard."""
    powers_kw = defaultdict(list)
    for reading in readings:
        if reading.p_kw is not None:
            powers_kw[reading.device or "", reading.bus, reading.phase].append(reading.p_kw)
    total_kw = 0.0
    for device in (*heads, *others):
        for phase in campaign.phases_of(device):
            place = device.bus, phase
            if slots_kw := powers_kw[device.id, *place] or powers_kw["", *place]:
                total_kw += fmean(slots_kw)
            elif device in heads:
                return None
    return total_kw if heads else None


def _unit_advice(ratio: float, interval_s: int) -> str:
    if ratio == 0:
        return "The meters read nothing: check that the export holds their consumption."
    if ratio < 0:
        return "That looks like a reversed sign: consumption must be positive."
    hours = interval_s / 3600
    slips = {
        1e3: "W or Wh read as kW or kWh",
        1e-3: "kWh read as Wh, or MW as kW",
        **({} if hours == 1 else {hours: "kWh read as kW", 1 / hours: "kW read as kWh"}),
        **({} if hours == 1 else {1e3 * hours: "Wh read as kW"}),
    }
    factor = min(slips, key=lambda each: abs(np.log(ratio / each)))
    if 0.6 < ratio / factor < 1.4:
        return f"That looks like {slips[factor]}: correct meter_data.unit, or the headings."
    return "Check the unit, the map, and whether large customers or generators are missing."


def _clock_advice(shift_s: int | None, interval_s: int) -> str:
    if shift_s is None:
        return "The cycles are too few, or follow it too loosely, to check the clock."
    if shift_s == 0:
        return "No shift of the clock fits clearly better."
    size = f"{abs(shift_s) / 3600:g} h" if abs(shift_s) >= 3600 else f"{abs(shift_s) // 60} min"
    keys = "meter_data.stamped and " * (abs(shift_s) == interval_s) + "meter_data.zone"
    return (
        f"The history's times look {size} too {'late' if shift_s > 0 else 'early'}: check {keys}."
    )
