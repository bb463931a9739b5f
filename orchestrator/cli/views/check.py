"""A check's three layers, then its verdict."""

from collections.abc import Iterator

from rich.console import Group, RenderableType
from rich.text import Text

from orchestrator.cli.views.figures import MOST_ROWS, counted, figure, figures_table
from orchestrator.files.problems import some_of
from orchestrator.probing.assessment.report import (
    AccuracyForecast,
    Certificate,
    CheckReport,
    LoadAccuracy,
    Rank,
    Sigma,
)

MOST_LINES = 6


def check_view(report: CheckReport) -> Group:
    helps = report.identifiable and report.theorem.holds
    return Group(
        *_section("1. Certificate", list(_certificate(report.theorem))),
        *_section("2. Rank at the planned probes", list(_rank(report.rank))),
        Text("3. Expected error of a first cycle: one standard deviation, in kW / kvar", "bold"),
        _accuracy(report),
        *(_forecast(report.forecast) if report.forecast else ()),
        *(Text(f"! {note}", "yellow") for note in report.plan.notes),
        Text(report.summary, "bold green" if report.identifiable else "bold yellow"),
        *([] if helps else [Text("`gridprobe advise` says where to add devices.", "dim")]),
    )


def _section(title: str, lines: list[str]) -> Iterator[Text]:
    yield Text(title, "bold")
    yield from map(Text, lines[:MOST_LINES])
    if len(lines) > MOST_LINES:
        yield Text(f"And {len(lines) - MOST_LINES} more; --json has all.", "dim")
    yield Text()


def _certificate(theorem: Certificate) -> Iterator[str]:
    outcome = "holds" if theorem.holds else "does not hold"
    least = "No count of slots is certified."
    if theorem.min_slots:
        least = f"The least that is certified is {counted(theorem.min_slots, 'slot')}."
    yield f"Theorem {theorem.number} {outcome} for {counted(theorem.slots, 'slot')}. {least}"
    for part in sorted({match.part for match in theorem.matching}) if theorem.holds else ():
        pairs = [
            f"{match.unmetered}→{'+'.join(match.metered)}"
            for match in theorem.matching
            if match.part == part
        ]
        yield f"  Part {part}, unmetered→metered: {some_of(pairs, 16)}"
    if lonely := [x for each in theorem.bottlenecks if not each.metered for x in each.unmetered]:
        yield f"  No metered neighbour: {some_of(lonely, 16)}"
    for each in theorem.bottlenecks:
        if each.metered:
            yield f"  Too few neighbours: {some_of(each.unmetered)} on {some_of(each.metered)}"


def _rank(rank: Rank) -> Iterator[str]:
    weakest = f"; the weakest direction is {rank.weakest:.0e} of the strongest" * rank.full
    yield f"{'' if rank.exact else 'At most '}{rank.rank} of {rank.unknowns} unknowns{weakest}."
    for group in rank.hidden:
        how = "Seen only as a sum" if group.sum_is_seen else "Not fixed by the readings"
        yield f"  {how}: {some_of(group.buses)}"


def _accuracy(report: CheckReport) -> RenderableType:
    table = figures_table("Bus", "kVA", "Prior", "No probing", "Probing", "Rests on")
    shown = {
        load.bus for load in sorted(report.loads, key=_uncertainty_kw, reverse=True)[:MOST_ROWS]
    }
    for load in report.loads:
        if load.bus in shown:
            sigmas = map(_sigma, (load.prior, load.unprobed, load.probed))
            table.add_row(Text(load.bus), figure(load.kva), *sigmas, load.support)
    table.add_section()
    overall = report.accuracy.prior_kw, report.accuracy.unprobed_kw, report.accuracy.probed_kw
    table.add_row("RMS", "", *("–" if each is None else figure(each) for each in overall))
    if len(shown) < len(report.loads):
        table.caption = f"The {len(shown)} least certain of {len(report.loads)}; --json has all."
    return table if report.loads else Text("No load is unmetered.\n")


def _forecast(forecast: AccuracyForecast) -> Iterator[RenderableType]:
    yield Text("4. What this feeder will gain: a load's RMS error, as a share of its mean", "bold")
    table = figures_table("", "Load allocation", "No probing", "Probing")
    with_history = "With meter history" if forecast.has_history else "With a typical history"
    rows = {"No meter history": forecast.without_history, with_history: forecast.with_history}
    for label, errors in rows.items():
        shares = errors.allocation, errors.unprobed, errors.probed
        table.add_row(label, *(f"{share:.0%}" for share in shares))
    yield table
    yield Text(forecast.summary + "\n")


def _uncertainty_kw(load: LoadAccuracy) -> float:
    return load.probed.p_kw if load.probed else float("inf")


def _sigma(sigma: Sigma | None) -> str:
    return f"{figure(sigma.p_kw)} / {figure(sigma.q_kvar)}" if sigma else "–"
