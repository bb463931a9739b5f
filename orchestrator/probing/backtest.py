"""Recorded cycles through the estimator, in time order, learning as the service does."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.meter_history.reader import read_meter_history
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.readings.table import read_cycles
from orchestrator.campaign.readings.validation import check_readings
from orchestrator.campaign.state import FeederState
from orchestrator.errors import InputError
from orchestrator.probing.dispatch.period import Measurement, Period, look_ahead
from orchestrator.probing.dispatch.results import Guidance
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.estimation.estimator import estimate_and_learn
from orchestrator.probing.estimation.results import Estimate
from orchestrator.probing.learning.meter_intake import take_in


class BacktestCycle(Guidance, Estimate):
    """An estimate, with the time of its cycle and the guidance for the period that follows."""

    time: datetime


class Learner:
    """Estimates one cycle after another. It holds what the service would hold in its store."""

    def __init__(self, campaign: Campaign, history: MeterHistory | None = None) -> None:
        self._campaign, self._history = campaign, history
        self.calibration: Calibration | None = None
        self._last: Measurement | None = None

    def catch_up(self, at: datetime) -> None:
        """Take in the meter data that would have arrived by then."""
        if self._history is not None:
            due = at - timedelta(hours=self._campaign.meter_delay_h)
            arrived = self._history.between(float("-inf"), due.timestamp())
            self._store(take_in(self._campaign, self.calibration, arrived, at))

    def estimate(self, readings: Sequence[Reading], at: datetime) -> BacktestCycle:
        self.catch_up(at)
        try:
            result, learned = estimate_and_learn(
                self._campaign, readings, at=at, calibration=self.calibration
            )
        except InputError as error:  # as in the service, only this cycle is lost
            result, learned = Estimate(good=False, reason=str(error)), None
        self._store(learned)
        if result.good:
            self._last = Measurement(result, at)
        return BacktestCycle.model_construct(time=at, **dict(result))

    def period_from(self, at: datetime, state: FeederState | None = None) -> Period:
        """The dispatch period that begins then, from all the cycles so far."""
        period = look_ahead(self._campaign, state=state, calibration=self.calibration, at=at)
        return replace(period, last=self._last, probed=bool(self._last and self._last.at == at))

    def estimate_and_guide(self, readings: Sequence[Reading], at: datetime) -> BacktestCycle:
        """A cycle with no estimate of its own keeps the last response that was measured."""
        cycle = self.estimate(readings, at)
        response = self._last.estimate.response if self._last else ()
        guidance = self.period_from(at).guidance()
        return cycle.model_copy(update=dict(guidance) | {"response": response})

    def _store(self, calibration: Calibration | None) -> None:
        if calibration is not None:
            self.calibration = Calibration.from_bytes(calibration.to_bytes())


def backtest(
    campaign: Campaign,
    readings: Path | str | Mapping[datetime, Sequence[Reading]],
    *,
    meter_history: Path | str | MeterHistory | None = None,
) -> Iterator[BacktestCycle]:
    """Each recorded cycle's estimate in turn, from what was known at its time.

    Args:
        campaign: The feeder and its devices, from `load_campaign`.
        readings: A readings file with a column `time`, or each cycle's readings by its time.
        meter_history: A file or folder, in place of the campaign's. An interval is seen only
            `meter_delay_h` after its end.

    Raises:
        InputError: A file cannot be read, or does not belong to the campaign.
    """
    cycles = read_cycles(readings) if isinstance(readings, Path | str) else readings
    times = sorted(cycles)
    if not times or any(time.tzinfo is None for time in times):
        raise InputError("A backtest needs at least one cycle, and a time zone on each time.")
    try:
        check_readings(campaign, cycles[times[0]])
    except InputError:  # one bad cycle is a result, but a file that is bad throughout is an error
        check_readings(campaign, cycles[times[-1]])
    learner = Learner(campaign, history_for(campaign, meter_history))
    return (learner.estimate_and_guide(cycles[time], time) for time in times)


def history_for(campaign: Campaign, given: Path | str | MeterHistory | None) -> MeterHistory | None:
    if isinstance(given, MeterHistory):
        return given
    path = Path(given) if given else campaign.meter_history
    return read_meter_history(campaign, path) if path else None
