"""A check's result in plain words."""

from collections.abc import Iterator

from orchestrator.campaign.model import Campaign
from orchestrator.files.problems import some_of
from orchestrator.probing.assessment.accuracy import WORTHWHILE
from orchestrator.probing.assessment.report import Accuracy, AccuracyForecast, Certificate, Rank
from orchestrator.probing.design.plan import Plan
from orchestrator.probing.situation import Situation

ROUGHNESS = 1.5
"""The factor by which a forecast may be off: nothing tells how spiky loads are within an hour."""


def verdict(
    situation: Situation,
    plan: Plan,
    theorem: Certificate,
    rank: Rank,
    accuracy: Accuracy,
    *,
    held_back: bool,
) -> str:
    if not situation.present:
        return "No device is present, so there is nothing to read."
    if not rank.unknowns:
        return "Identifiable: every load is metered, so there is nothing left to learn."
    sentences = [_identifiability(theorem, rank)]
    if held_back:
        sentences.append(f"Larger probes would identify them, but {plan.limited_by} forbids it.")
    if not rank.full:
        sentences.append(_consequence(situation.campaign))
    return " ".join([*sentences, _benefit(plan, accuracy)])


def in_words(forecast: AccuracyForecast) -> Iterator[str]:
    """What the feeder will gain, sentence by sentence."""
    filed, metered = forecast.without_history, forecast.with_history
    yield (
        f"Load allocation by the feeder file would miss a load by about {filed.allocation:.0%} of "
        f"its mean. After {forecast.after_days:g} days of learning, the readings bring that to "
        f"{filed.unprobed:.0%} without probes, and {filed.probed:.0%} with them."
    )
    yield (
        f"{'This' if forecast.has_history else 'A'} meter history "
        f"{'brings' if forecast.has_history else 'might bring'} it to {metered.probed:.0%}, where "
        f"allocation by that history gives {metered.allocation:.0%}."
    )
    if (before := forecast.filed_response_error) and (after := forecast.probed_response_error):
        yield (
            f"The feeder file gives each inverter's voltage response to about {before:.0%}; probes "
            f"measure it to {after:.1%} at best."
        )
    yield (
        f"These figures are rough: expect a backtest to find {forecast.error / ROUGHNESS:.0%} to "
        f"{forecast.error * ROUGHNESS:.0%}."
    )
    if forecast.has_history:
        yield "Meter data does not show how far loads move from second to second."
    else:
        yield (
            "They take the feeder file's loads for the means, with a typical spread; "
            "--meter-history puts this feeder's own in their place."
        )


def _identifiability(theorem: Certificate, rank: Rank) -> str:
    if rank.full:
        link = f"as Theorem {theorem.number}" if theorem.holds else "though no theorem"
        return f"Identifiable: the Jacobian has full rank, {link} certifies."
    despite = f" although Theorem {theorem.number} holds" if theorem.holds else ""
    buses = [bus for group in rank.hidden for bus in group.buses]
    fixed = f"{'' if rank.exact else 'at most '}{rank.rank}"
    return (
        f"Not identifiable{despite}: the readings fix {fixed} of {rank.unknowns} unknowns, "
        f"and leave the loads at {some_of(buses)} open."
    )


def _consequence(campaign: Campaign) -> str:
    if campaign.uncertainty.load_prior is None:
        return "With no load_prior to fall back on, cycles are skipped."
    if campaign.strict:
        return "The campaign is strict, so cycles are skipped."
    return "Cycles still run, and the prior fills the gap."


def _benefit(plan: Plan, accuracy: Accuracy) -> str:
    if not plan.schedules:
        return "No inverter moves, so the readings are snapshots."
    before_kw, after_kw = accuracy.unprobed_kw, accuracy.probed_kw
    if not accuracy.probing_helps:
        return (
            f"Probing will not help in this cycle: it takes less than {WORTHWHILE:.0%} off the "
            "error of the same readings with no probe."
        )
    if before_kw is None or after_kw is None:
        return "Probing helps: without it, some loads cannot be bounded at all."
    return f"Probing cuts the expected error from {before_kw:.3g} to {after_kw:.3g} kW a load."
