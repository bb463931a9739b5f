"""What the customers' meters report: hourly means by bus, a file a day, late and with gaps."""

import asyncio
import csv
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.model import Campaign
from orchestrator.errors import InputError
from simulators.lifelike.loads import LifelikeLoads
from simulators.plant import Plant

HOUR_S, DAY_S = 3600, 86400
DAYS_AT_START = 28
SAMPLES_IN_AN_HOUR = 4
MISSED_SHARE = 0.01
"""Of the days of a bus."""
LOOK_EVERY_S = 60.0
FILE_PREFIX = "simulated-"


class CustomerMeters:
    def __init__(self, plant: Plant, seed: int) -> None:
        if not isinstance(plant.loads, LifelikeLoads):
            raise InputError(
                "A campaign that states load_prior has no customers' meters to simulate. "
                "Remove that key, or give --loads."
            )
        campaign, self._loads = plant.campaign, plant.loads
        self._seed = seed
        self._delay_s = campaign.meter_delay_h * HOUR_S
        column_of: dict[str, int] = {}
        self._columns = [column_of.setdefault(x.bus, len(column_of)) for x in campaign.grid.loads]
        self._buses = tuple(column_of)

    def day(self, day: int) -> MeterHistory:
        """One day in UTC, counted from 1970."""
        shares = (np.arange(24 * SAMPLES_IN_AN_HOUR) + 0.5) / (24 * SAMPLES_IN_AN_HOUR)
        samples_kw = [
            np.bincount(self._columns, self._loads.mean_kva(time_s).real)
            for time_s in DAY_S * (day + shares)
        ]
        p_kw = np.reshape(samples_kw, (24, SAMPLES_IN_AN_HOUR, -1)).mean(axis=1)
        rng = np.random.default_rng([self._seed, day % 2**32])
        p_kw[:, rng.random(len(self._buses)) < MISSED_SHARE] = np.nan
        return MeterHistory(self._buses, day * DAY_S + HOUR_S * np.arange(1, 25), HOUR_S, p_kw)

    def first_day_not_due(self, now_s: float) -> int:
        return int((now_s - self._delay_s) // DAY_S)

    def deliver(self, folder: Path, now_s: float) -> None:
        """Write each recent day that is due by now and is not there yet."""
        due = self.first_day_not_due(now_s)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for day in range(due - DAYS_AT_START, due):
                path = folder / f"{FILE_PREFIX}{_utc(day * DAY_S):%Y-%m-%d}.csv"
                if not path.exists():
                    _write(self.day(day), path)
        except OSError as error:
            raise InputError(
                f"{folder}: cannot write the meter history: {error.strerror}. Name another folder."
            ) from None

    async def keep_delivering(self, folder: Path) -> None:
        while True:
            await asyncio.sleep(LOOK_EVERY_S)
            self.deliver(folder, time.time())


def folder_to_write(campaign: Campaign, asked: Path | None) -> Path | None:
    """The one asked for, or else the campaign's if that holds no real data."""
    own = campaign.meter_history
    return asked or (own if own and holds_only_simulated(own) else None)


def holds_only_simulated(folder: Path) -> bool:
    """Whether writing here cannot mix simulated data into real."""
    return folder.is_dir() and all(x.name.startswith(FILE_PREFIX) for x in folder.iterdir())


def _write(history: MeterHistory, path: Path) -> None:
    draft = path.with_suffix(".part")  # so that a service never reads half a day
    with draft.open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(["time", *history.buses])
        for end_s, p_kw in zip(history.ends_s.tolist(), history.p_kw, strict=True):
            cells = ("" if np.isnan(value) else f"{value:.3f}" for value in p_kw)
            rows.writerow([f"{_utc(end_s):%Y-%m-%dT%H:%M:%SZ}", *cells])
    draft.replace(path)


def _utc(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)
