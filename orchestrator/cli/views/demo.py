"""The demo's running commentary, and each estimate beside the truth."""

import json
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass

from rich.console import Console
from rich.text import Text

from orchestrator.campaign.model import Campaign
from orchestrator.cli.views.cycle import cycle_headline
from orchestrator.cli.views.figures import counted
from orchestrator.cli.views.guidance import worth_of_cycle
from orchestrator.cli.views.loads import loads_table
from orchestrator.cli.views.plan import probe_cost
from orchestrator.probing.estimation.results import BusLoad
from orchestrator.service.reporting.events import CycleEvent, Event, StepEvent
from simulators.earlier_days import Day

Loads = Mapping[str, complex]

KEPT_TRUTHS = 2000
DOING = {
    "check": "asking each device for its clock and capability",
    "plan": "designing probes within the voltage limits",
    "arm": "sending each agent its whole plan",
    "probe": "inverters are stepping on their own clocks",
    "collect": "gathering the readings",
    "estimate": "fitting the loads",
}


@dataclass(frozen=True)
class Score:
    """Errors are the root mean square, over the unmetered buses, of the miss in p + jq."""

    estimate_error_kva: float
    feeder_file_error_kva: float
    allocation_error_kva: float
    """Of the feeder file's loads scaled to the true total, which is what a utility does today."""
    within_two_sigma: float
    """The share of the p and q figures whose truth lies that close."""


def score(loads: tuple[BusLoad, ...], truth: Loads, nameplate: Loads) -> Score:
    def error(misses: list[complex]) -> float:
        return math.sqrt(sum(abs(miss) ** 2 for miss in misses) / len(misses))

    misses = [complex(load.p_kw, load.q_kvar) - truth[load.bus] for load in loads]
    covered = sum(
        (abs(miss.real) <= 2 * load.p_sigma_kw) + (abs(miss.imag) <= 2 * load.q_sigma_kvar)
        for miss, load in zip(misses, loads, strict=True)
    )
    file_misses = [nameplate[load.bus] - truth[load.bus] for load in loads]
    allocated = allocation(truth, nameplate)
    allocation_misses = [allocated[load.bus] - truth[load.bus] for load in loads]
    within = covered / (2 * len(loads))
    return Score(error(misses), error(file_misses), error(allocation_misses), within)


def allocation(truth: Loads, nameplate: Loads) -> Loads:
    filed_kw = sum(nameplate[bus].real for bus in truth)
    level = sum(kva.real for kva in truth.values()) / filed_kw if filed_kw else 1.0
    return {bus: level * nameplate[bus] for bus in truth}


class Narrator:
    """With `as_json`, only the cycles go to standard output, and the rest to standard error."""

    def __init__(self, campaign: Campaign, *, as_json: bool, cycles: int | None) -> None:
        self.all_estimated = True
        self.unprinted = 0
        self.truths: dict[str, Loads] = {}
        """The true loads of the latest cycles, by cycle id."""
        self._link: str | None = None
        self._campaign = campaign
        self._as_json = as_json
        self._console = Console(stderr=as_json, markup=False, highlight=False)
        self._console.quiet = as_json and not self._console.is_terminal  # logs are JSON there
        self._cycle_id: str | None = None
        self._days = self._ended = 0
        self._cycles = cycles
        self._nameplate = dict.fromkeys((each.bus for each in campaign.inverters), 0j)
        for load in campaign.grid.loads:
            filed = complex(load.p_kw, load.q_kvar)
            self._nameplate[load.bus] = self._nameplate.get(load.bus, 0) + filed

    def introduce(self, real_period_s: float) -> None:
        campaign, say = self._campaign, self._console.print
        say(f"{campaign.name}, simulated in OpenDSS with lifelike customers", style="bold")
        say(
            f"{len(campaign.inverters)} inverters probe it to learn the loads that nobody meters "
            f"live. A dispatch every {campaign.period_s:g} s stands for one every "
            f"{real_period_s / 60:g} min."
        )
        say(_sensor_grade(campaign), style="dim")
        say("\nEarlier days, at speed", style="bold")

    def recount(self, day: Day) -> None:
        self._days += 1
        scores = [score(x.loads, truth, self._nameplate) for x, truth in day.cycles if x.loads]
        source = "with meter history" if day.with_meters else "no meter history"
        outcome = _errors(scores) if scores else "no estimate."
        cycles = counted(len(day.cycles), "cycle")
        self._console.print(f"  Day {self._days}, {cycles}, {source}. {outcome}")

    def offer(self, dashboard_link: str | None) -> None:
        self._link = dashboard_link
        if dashboard_link:
            self._console.print(f"Dashboard: {dashboard_link}", soft_wrap=True)

    def tell(self, event: Event, true_loads: Callable[[Collection[str]], Loads]) -> None:
        """`true_loads` takes the ids of the devices that were not heard."""
        if isinstance(event, StepEvent):
            self._step(event)
        elif event.kind == "cycle":
            self.all_estimated &= event.report.has_estimate
            self.unprinted += 1  # the service logs a watcher's error, and goes on
            unheard = {device.id for device in self._campaign.devices} - event.report.heard
            self.truths[event.report.cycle_id] = truth = true_loads(unheard)
            if len(self.truths) > KEPT_TRUTHS:
                del self.truths[next(iter(self.truths))]
            self._ended += 1
            self._report(event, truth)
            self.unprinted -= 1
            if event.report.timeline and self._ended != self._cycles:
                wait_s = max((event.report.dispatch_at - event.at).total_seconds(), 0)
                self._console.print(f"Next cycle in {wait_s:.0f} s; Ctrl-C stops.", style="dim")
                self.offer(self._link)

    def _step(self, event: StepEvent) -> None:
        if event.cycle_id != self._cycle_id:
            self._cycle_id = event.cycle_id
            self._console.print(f"\nCycle {self._ended + 1}", style="bold")
        if event.step not in DOING:
            return
        if event.ended:
            self._console.print(Text(f" → {event.detail}" if event.detail else "", "green"))
        else:
            begun = Text.assemble((f"  {event.step:<9}", "cyan"), DOING[event.step])
            self._console.print(begun, end="")

    def _report(self, event: CycleEvent, truth: Loads) -> None:
        report, say = event.report, self._console.print
        result = score(report.loads, truth, self._nameplate) if report.loads else None
        if self._as_json:
            simulation = {
                "uncertainty": self._campaign.uncertainty.model_dump(),
                "true_loads": _rows(truth),
                "feeder_file_loads": _rows({bus: self._nameplate[bus] for bus in truth}),
                "allocated_loads": _rows(allocation(truth, self._nameplate)),
                **(asdict(result) if result else {}),
            }
            print(json.dumps(report.public(event.at) | {"simulation": simulation}), flush=True)
            return
        say("", cycle_headline(report, event.at), sep="\n")
        if result and report.estimate:
            say(loads_table(report.estimate, truth, self._nameplate))
            within = f"{result.within_two_sigma:.0%} of true values lie within 2σ."
            say(f"{_errors([result])} {within}", style="bold")
        if report.plan and report.readings:
            say(probe_cost(report.plan), style="dim")
        if report.has_estimate:
            say(worth_of_cycle(self._campaign, report))


def _errors(scores: Sequence[Score]) -> str:
    ours, theirs = (
        math.hypot(*errors) / math.sqrt(len(scores))
        for errors in zip(
            *((x.estimate_error_kva, x.allocation_error_kva) for x in scores), strict=True
        )
    )
    return f"RMS error: {ours:.3g} kVA a bus, against {theirs:.3g} for load allocation."


def _sensor_grade(campaign: Campaign) -> str:
    assumed = campaign.uncertainty
    return (
        "Sensor grade: the inverters' own and a meter at the head, with no angles. They are off by "
        f"{assumed.u_bias_pu:.1%} on voltage and {assumed.power_gain:.0%} on power, and the feeder "
        f"file's lines by {assumed.line_error:.0%}."
    )


def _rows(loads: Loads) -> list[dict[str, object]]:
    return [{"bus": bus, "p_kw": kva.real, "q_kvar": kva.imag} for bus, kva in loads.items()]
