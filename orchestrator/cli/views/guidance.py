"""The outlook and envelopes, a what-if study, and what a cycle was worth."""

from collections.abc import Iterator
from dataclasses import replace

from rich import box
from rich.console import Group
from rich.table import Column, Table
from rich.text import Text

from orchestrator.campaign.model import Campaign
from orchestrator.probing.dispatch.results import Breach, Guidance, Outlook, WhatIf
from orchestrator.service.cycle.dispatch_period import period_of
from orchestrator.service.report import CycleReport

MOST_ENVELOPES = 60
MOST_EXTREMES = 4
SAME_KW = 0.05


def guidance_view(guidance: Guidance) -> Group:
    parts: list[Table | Text] = list(_outlook(guidance.outlook)) if guidance.outlook else []
    if assurance := guidance.assurance:
        table = _table(
            "Inverter", _figure("Export kW"), "bound by", _figure("Import kW"), "bound by"
        )
        for each in guidance.envelopes[:MOST_ENVELOPES]:
            table.add_row(
                each.id,
                f"{each.export_kw:.1f}",
                Text(str(each.export_bound_by or "its rating")),
                f"{each.import_kw:.1f}",
                Text(str(each.import_bound_by or ("its rating" if each.import_kw else ""))),
            )
        if len(guidance.envelopes) > MOST_ENVELOPES:
            table.caption = (
                f"The first {MOST_ENVELOPES} of {len(guidance.envelopes)}; --json has all."
            )
        parts += [table, Text(assurance.summary, "yellow" if assurance.at_risk else "green")]
    return Group(*parts)


def what_if_view(answer: WhatIf) -> Group:
    by_voltage = sorted(answer.voltages, key=lambda each: -each.u_pu)
    voltages = _table("Highest and lowest", _figure("pu"), _figure("95% interval"))
    for u in dict.fromkeys(by_voltage[:MOST_EXTREMES] + by_voltage[-MOST_EXTREMES:]):
        interval = f"{u.u_low_pu:.4f} to {u.u_high_pu:.4f}"
        voltages.add_row(Text(f"{u.bus} {u.phase}"), f"{u.u_pu:.4f}", interval)
    flows = _table("Largest flows", _figure("kW"), _figure("95% interval"))
    for flow in sorted(answer.flows, key=lambda each: -abs(each.p_kw))[:MOST_EXTREMES]:
        interval = f"{flow.p_low_kw:.1f} to {flow.p_high_kw:.1f}"
        flows.add_row(Text(flow.line), f"{flow.p_kw:.1f}", interval)
    loadings = _table("Fullest", _figure("Of its rating"), _figure("95% interval"))
    for full in sorted(answer.loadings, key=lambda each: -each.loading_pu)[:MOST_EXTREMES]:
        interval = f"{full.loading_low_pu:.0%} to {full.loading_high_pu:.0%}"
        loadings.add_row(Text(full.element), f"{full.loading_pu:.0%}", interval)
    verdict = Text(
        f"{'Within limits' if answer.within_limits else 'Not safe'}: the chance that any limit "
        f"is broken is {answer.risk:.0%}.",
        "green" if answer.within_limits else "red",
    )
    tables = (table for table in (voltages, flows, loadings) if table.row_count)
    return Group(*tables, verdict, *map(_breach, () if answer.within_limits else answer.breaches))


def worth_of_cycle(campaign: Campaign, report: CycleReport) -> Text:
    """The cycle's envelopes, against those that the feeder file would give with no readings."""
    if report.assurance is None:
        return Text(report.guidance_problem or "", "yellow")
    unmeasured = replace(period_of(campaign, report, None, None), last=None, probed=False)
    safe_kw, blind_kw = (
        sum(each.export_kw for each in envelopes)
        for envelopes in (report.envelopes, unmeasured.guidance().envelopes)
    )
    text = Text(
        f"For the coming period, {safe_kw:.1f} kW of export is known to be safe, at "
        f"{report.assurance.confidence:.0%} confidence. ",
        "bold",
    )
    if abs(gain_kw := safe_kw - blind_kw) < SAME_KW:
        text.append("The feeder file alone allows as much.")
    else:
        side = "more" if gain_kw > 0 else "less"
        text.append(f"That is {abs(gain_kw):.1f} kW {side} than the feeder file alone allows.")
    if bound := [each for each in report.envelopes if each.export_bound_by]:
        held_kw = sum(inverter.kva for inverter in campaign.inverters) - safe_kw
        text.append(f" The other {held_kw:.1f} kW is not: it risks {bound[0].export_bound_by}.")
    return text


def _outlook(outlook: Outlook) -> Iterator[Text]:
    total = outlook.total
    yield Text(
        f"From {outlook.valid_from:%Y-%m-%d %H:%M} to {outlook.valid_until:%H:%M} UTC the feeder's "
        f"mean load will be {total.p_kw:.1f} kW "
        f"(95%: {total.p_low_kw:.1f} to {total.p_high_kw:.1f})."
    )
    if not outlook.probed:
        then = outlook.measured_at
        basis = f"the estimate of {then:%Y-%m-%d %H:%M} UTC" if then else "no estimate at all"
        yield Text(f"Nothing was measured for this period. It rests on {basis}.", "yellow")


def _breach(breach: Breach) -> Text:
    return Text(f"! {breach}: {breach.probability:.0%}, expected at {breach.expected_pu:.3f} pu")


def _figure(title: str) -> Column:
    return Column(title, justify="right")


def _table(*columns: str | Column) -> Table:
    return Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
