"""Days of probing, simulated at speed and written as the files that a backtest reads."""

import csv
from collections.abc import Iterable
from dataclasses import asdict, fields
from datetime import UTC, datetime
from pathlib import Path

from orchestrator.campaign.readings.reading import Reading
from orchestrator.probing.capability import Capability
from orchestrator.probing.design.planner import plan_probes
from simulators.lifelike.meter_history import DAY_S
from simulators.lifelike.sky import CLEAR_NOON
from simulators.plant import Plant, ProbeRecord


class RepeatedProbe:
    """One plan, run on a plant at any time. PV steps only the vars that full sun leaves it."""

    def __init__(self, plant: Plant, seed: int) -> None:
        self._plant = plant
        capabilities = {}
        for each in plant.campaign.inverters:
            sunny_kw = CLEAR_NOON * each.kva
            in_sun = Capability(kva=each.kva, p_kw=sunny_kw, p_min_kw=sunny_kw)
            capabilities[each.id] = in_sun if each.kind == "pv" else Capability(kva=each.kva)
        plan = plan_probes(plant.campaign, capabilities, seed=seed)
        self._steps_kva = [
            {x.id: x.setpoints[slot].kva - x.nominal.kva for x in plan.schedules}
            for slot in range(plan.slots)
        ]

    def at(self, time_s: float) -> ProbeRecord:
        plant = self._plant
        plant.time_s = time_s
        nominal = {each.id: plant.nominal_kva(each) for each in plant.campaign.inverters}
        slots = [{x: nominal[x] + kva for x, kva in slot.items()} for slot in self._steps_kva]
        return plant.probe(slots, time_s)


def cycle_times_s(end_day: int, days: int, cycles_a_day: int) -> list[float]:
    """Evenly over the days before `end_day`, each in the middle of its share of the day."""
    start_s, gap_s = (end_day - days) * DAY_S, DAY_S / cycles_a_day
    return [round(start_s + (number + 0.5) * gap_s) for number in range(days * cycles_a_day)]


def write_readings(probe: RepeatedProbe, times_s: Iterable[float], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        columns = ["time", *(field.name for field in fields(Reading))]
        rows = csv.DictWriter(file, columns, lineterminator="\n")
        rows.writeheader()
        for time_s in times_s:
            time = f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"
            rows.writerows({"time": time} | asdict(each) for each in probe.at(time_s).readings)
