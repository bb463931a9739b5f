"""The demo's running commentary, and each estimate beside the truth."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass

from rich.console import Console
from rich.text import Text

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.uncertainty import Uncertainty
from orchestrator.cli.views.cycle import cycle_headline
from orchestrator.cli.views.loads import loads_table
from orchestrator.probing.estimation.results import BusLoad
from orchestrator.service.events import CycleEvent, Event, StepEvent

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
    return Score(error(misses), error(file_misses), covered / (2 * len(loads)))


class Narrator:
    """With `as_json`, only the cycles go to standard output, and the rest to standard error."""

    def __init__(self, campaign: Campaign, *, as_json: bool, cycles: int | None) -> None:
        self.all_estimated = True
        self.truths: dict[str, Loads] = {}
        """The true loads of the latest cycles, by cycle id."""
        self._link: str | None = None
        self._campaign = campaign
        self._as_json = as_json
        self._console = Console(stderr=as_json, markup=False, highlight=False)
        self._console.quiet = as_json and not self._console.is_terminal  # logs are JSON there
        self._cycle_id: str | None = None
        self._ended = 0
        self._cycles = cycles
        self._nameplate: dict[str, complex] = {}
        for load in campaign.grid.loads:
            filed = complex(load.p_kw, load.q_kvar)
            self._nameplate[load.bus] = self._nameplate.get(load.bus, 0) + filed

    def introduce(self, real_period_s: float) -> None:
        campaign, say = self._campaign, self._console.print
        unmetered = self._nameplate.keys() - {device.bus for device in campaign.devices}
        say(f"{campaign.name}, simulated in OpenDSS", style="bold")
        say(
            f"{len(campaign.inverters)} inverters probe it to learn {len(unmetered)} unmetered "
            f"loads, which the service knows only from the feeder file. A dispatch every "
            f"{campaign.period_s:g} s stands for one every {real_period_s / 60:g} min."
        )
        say(_sensor_grade(campaign.uncertainty), style="dim")

    def offer(self, dashboard_link: str | None) -> None:
        self._link = dashboard_link
        if dashboard_link:
            self._console.print(f"Dashboard: {dashboard_link}", soft_wrap=True)

    def tell(self, event: Event, true_loads: Callable[[], Loads]) -> None:
        if isinstance(event, StepEvent):
            self._step(event)
        elif event.kind == "cycle":
            self.all_estimated &= event.report.has_estimate
            self.truths[event.report.cycle_id] = truth = true_loads()
            if len(self.truths) > KEPT_TRUTHS:
                del self.truths[next(iter(self.truths))]
            self._ended += 1
            self._report(event, truth)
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
                **(asdict(result) if result else {}),
            }
            print(json.dumps(report.public(event.at) | {"simulation": simulation}), flush=True)
            return
        say("", cycle_headline(report, event.at), sep="\n")
        if result and report.estimate:
            say(loads_table(report.estimate, truth, self._nameplate))
            say(
                f"RMS error: {result.estimate_error_kva:.3g} kVA a bus, against "
                f"{result.feeder_file_error_kva:.3g} for the feeder file. "
                f"{result.within_two_sigma:.0%} of true values lie within 2σ.",
                style="bold",
            )


def _sensor_grade(assumed: Uncertainty) -> str:
    return (
        f"Sensor grade assumed: distribution PMUs, with noise of {assumed.u_noise_pu:g} pu, "
        f"{assumed.theta_noise_deg:g}° and {assumed.power_noise_kw:g} kW, and a bias of "
        f"{assumed.u_bias_pu:g} pu. Line impedances are off by {assumed.line_error:.0%}. "
        "An inverter's own sensors are far coarser, and learn less."
    )


def _rows(loads: Loads) -> list[dict[str, object]]:
    return [{"bus": bus, "p_kw": kva.real, "q_kvar": kva.imag} for bus, kva in loads.items()]
