"""Where to add devices: to earn the certificate, and to cut the error most."""

from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import get_args

import numpy as np
from scipy import sparse

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.state import FeederState
from orchestrator.grid.feeder import ComplexArray
from orchestrator.probing.assessment.meter_profiles import meter_profiles
from orchestrator.probing.assessment.steady_state import SteadyState, bus_powers
from orchestrator.probing.assessment.upgrades import Guesses, Kind, Upgrade
from orchestrator.probing.design.planner import Planner, planned_outputs
from orchestrator.probing.estimation.expected import expect
from orchestrator.probing.estimation.results import Result
from orchestrator.probing.identifiability.cover import fewest_devices
from orchestrator.probing.learning.profiles import DAY_H, HOUR_S, Profiles
from orchestrator.probing.situation import Situation

SHORTLIST = 4
LARGE_JACOBIAN = 1e7  # entries; beyond it, only the best guess is worked out in full


class Cover(Result):
    """Buses where further devices make a theorem hold for `slots`."""

    slots: int
    buses: tuple[str, ...]
    at_least: int
    """No smaller set exists. Below the count of `buses` only when the time limit was reached."""


class Addition(Result):
    """A further meter, on top of those listed before it."""

    bus: str
    error_kw: float
    gain_kw: float


class Option(Result):
    """The best upgrade of one kind, made alone to today's devices."""

    kind: Kind
    bus: str
    line: str | None
    """That a flow meter reads."""
    device: str | None
    """That is calibrated."""
    error_kw: float
    gain_kw: float


class Advice(Result):
    """An error is the root mean square sigma over the buses that are unmetered today."""

    certificate: Cover
    error_kw: float
    additions: tuple[Addition, ...]
    options: tuple[Option, ...] = ()
    """The greatest gain first."""
    notes: tuple[str, ...] = ()


def advise(
    campaign: Campaign,
    *,
    count: int = 3,
    time_limit_s: float = 20.0,
    state: FeederState | None = None,
    meter_history: Path | str | MeterHistory | None = None,
) -> Advice:
    """New devices are meters with the campaign's `data` and `uncertainty`.

    The `count` additions are chosen one after another, at the probes that are planned today.
    """
    situation = Situation.of(campaign, state=state)
    profiles, notes = meter_profiles(situation, meter_history)
    plan = Planner(situation).next_plan(seed=0)
    buses, at_least = fewest_devices(
        situation.graph,
        plan.slots,
        reads_angle=campaign.data == "phasor",
        time_limit_s=time_limit_s,
    )
    if profiles:
        knowledge = replace(situation.knowledge, at_s=_busiest_s(profiles), profiles=profiles)
        situation = replace(situation, knowledge=knowledge)
    today = best = _Placed(situation, planned_outputs(situation, plan))
    unknowns = max(2 * len(situation.placement.unmetered_ports), 1)

    def errors(before: _Placed, after: _Placed) -> dict[str, float]:
        before_kw, after_kw = (float(np.sqrt(x.variance / unknowns)) for x in (before, after))
        return {"error_kw": after_kw, "gain_kw": before_kw - after_kw}

    options = [
        Option(**asdict(found[0]), **errors(today, found[1]))
        for kind in get_args(Kind)
        if (found := today.best(kind))
    ]
    additions: list[Addition] = []
    while len(additions) < count and (found := best.best("meter", "site meter")):
        additions.append(Addition(bus=found[0].bus, **errors(best, found[1])))
        best = found[1]
    return Advice(
        certificate=Cover(slots=plan.slots, buses=buses, at_least=at_least),
        error_kw=errors(today, today)["error_kw"],
        additions=tuple(additions),
        options=tuple(sorted(options, key=lambda option: -option.gain_kw)),
        notes=tuple(notes),
    )


def _busiest_s(profiles: Profiles) -> float:
    return profiles.until_s + HOUR_S * (int(profiles.levels[:DAY_H].argmax()) + 0.5)


class _Placed:
    """One set of devices, at given probes."""

    def __init__(self, situation: Situation, outputs_kva: ComplexArray) -> None:
        self._situation, self._outputs_kva = situation, outputs_kva
        self._expected = expect(situation, outputs_kva)
        self._tried: dict[Upgrade, _Placed] = {}

    @cached_property
    def variance(self) -> float:
        """Of all unmetered buses' p and q, in kW². With a learned model, once it has learned."""
        campaign, expected = self._situation.campaign, self._expected
        if campaign.uncertainty.stated or not self._situation.placement.unmetered_ports:
            return sum(float((x**2).sum()) for x in expected.by_bus(expected.errors()).values())
        targets = sparse.vstack(bus_powers(expected), format="csr")
        metered = self._situation.knowledge.profiles is not None
        return float(SteadyState(campaign, expected).variances(targets, metered=metered)[1].sum())

    def best(self, *kinds: Kind) -> "tuple[Upgrade, _Placed] | None":
        """The best guesses among these kinds are worked out in full."""
        if not self.variance:
            return None
        shortlist = [upgrade for kind in kinds for upgrade in self._shortlist(kind)]
        for upgrade in shortlist:
            if upgrade not in self._tried:
                campaign = upgrade.applied_to(self._situation.campaign)
                situation = replace(self._situation, campaign=campaign)
                self._tried[upgrade] = _Placed(situation, self._outputs_kva)
        tried = [(upgrade, self._tried[upgrade]) for upgrade in shortlist]
        return min(tried, key=lambda each: each[1].variance, default=None)

    def _shortlist(self, kind: Kind) -> list[Upgrade]:
        ranked = self._guesses.ranked(kind)
        jacobian = self._expected.linear.jacobian
        length = 1 if len(jacobian) * jacobian.width > LARGE_JACOBIAN else SHORTLIST
        # A meter at the head also reads the feeder's total power, which the guess leaves out.
        heads = self._situation.campaign.grid.source_buses if kind == "meter" else ()
        return ranked[:length] + [each for each in ranked[length:] if each.bus in heads]

    @cached_property
    def _guesses(self) -> Guesses:
        return Guesses(self._situation, self._expected)
