"""The days before the demo, run at speed so that the service starts with some experience."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from orchestrator.campaign.meter_history.reader import read_meter_history
from orchestrator.probing.backtest import Learner
from orchestrator.probing.estimation.results import Estimate
from orchestrator.service.store.database import Database, database_url
from orchestrator.service.store.ledger import Learned, Ledger
from simulators.lifelike.meter_history import DAY_S, CustomerMeters
from simulators.plant import Plant
from simulators.recording import RepeatedProbe

DAYS = 3
BUDGET_S = 6.0
MOST_CYCLES_A_DAY = 12


@dataclass(frozen=True)
class Day:
    with_meters: bool
    cycles: list[tuple[Estimate, dict[str, complex]]]
    """Each estimate, with the true loads."""


class EarlierDays:
    """Three simulated days of cycles, from which the demo's service has learned.

    The first has only the feeder file to go on. Then the customers' meter data arrives.
    """

    def __init__(self, plant: Plant, seed: int) -> None:
        self._plant, self._seed = plant, seed
        self._campaign = plant.campaign
        self._learner = Learner(self._campaign)

    def run(self) -> Iterator[Day]:
        """Each day has as many cycles as its share of the time allows, and one at least."""
        probe, now_s = RepeatedProbe(self._plant, self._seed), time.time()
        for day in range(DAYS):
            if day == 1:
                self._connect_meters(now_s)
            at_s, ends_s = now_s - DAY_S * (DAYS - day), now_s - DAY_S * (DAYS - day - 1)
            deadline_s, cycles = time.monotonic() + BUDGET_S / DAYS, []
            while at_s < ends_s - 1:
                began_s = time.monotonic()
                cycles.append(self._cycle(probe, at_s))
                affordable = int((deadline_s - began_s) / (time.monotonic() - began_s))
                at_s += max((ends_s - at_s) / max(affordable, 1), DAY_S / MOST_CYCLES_A_DAY)
            yield Day(day > 0, cycles)

    async def hand_over(self, data_dir: Path) -> None:
        """Put what was learned into the store of a service that has yet to start."""
        if calibration := self._learner.calibration:
            with Database.open(database_url(data_dir, None)) as database:
                ledger = Ledger(database, self._campaign, time.time)
                await ledger.take_over()
                await ledger.add_learned(Learned(calibration.at, calibration.to_bytes()))

    def _cycle(self, probe: RepeatedProbe, at_s: float) -> tuple[Estimate, dict[str, complex]]:
        record, at = probe.at(at_s), datetime.fromtimestamp(at_s, UTC)
        return self._learner.estimate(record.readings, at), record.loads

    def _connect_meters(self, now_s: float) -> None:
        folder, learned = self._campaign.meter_history, self._learner.calibration
        assert folder
        CustomerMeters(self._plant, self._seed).deliver(folder, now_s)
        self._learner = Learner(self._campaign, read_meter_history(self._campaign))
        self._learner.calibration = learned
