"""An estimate, as a table and a few lines."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from rich.console import Group
from rich.table import Table
from rich.text import Text

from orchestrator.cli.views.figures import figures_table
from orchestrator.probing.estimation.results import Estimate, Power

if TYPE_CHECKING:  # so that the commands that only read load no estimator
    from orchestrator.probing.estimation.zip_loads import Zip, ZipLoads

MOST_ROWS = 60


def plus_minus(value: float, sigma: float) -> str:
    """To the digits that the sigma warrants."""
    digits = min(max(1 - math.floor(math.log10(sigma)), 0), 4) if sigma > 0 else 2
    return f"{value:.{digits}f} ± {sigma:.{digits}f}"


def loads_table(
    estimate: Estimate,
    truth: Mapping[str, complex] | None = None,
    nameplate: Mapping[str, complex] | None = None,
) -> Group:
    """`truth` and `nameplate` give kW + j kvar by bus, to show beside the estimate."""
    if not estimate.good:
        return Group(Text(f"No estimate. {estimate.reason}", "red"), *_findings(estimate))
    beside = {name: each for name, each in (("true", truth), ("file", nameplate)) if each}
    table = figures_table("Bus", "kW", *beside, "kvar", *beside, "From data")
    shown = {x.bus for x in sorted(estimate.loads, key=lambda x: -abs(x.p_kw))[:MOST_ROWS]}
    for load in estimate.loads:
        if load.bus in shown:
            _add(table, load.bus, load, [each.get(load.bus, 0j) for each in beside.values()])
    if estimate.total:
        table.add_section()
        sums = [sum(each.get(x.bus, 0j) for x in estimate.loads) for each in beside.values()]
        _add(table, "total", estimate.total, sums)
    if len(shown) < len(estimate.loads):
        table.caption = f"The {len(shown)} largest of {len(estimate.loads)} loads; --json has all."
    return Group(table, *_notes(estimate), *_findings(estimate))


def zip_table(result: ZipLoads) -> Group:
    table = figures_table("Load", "", "Z", "I", "P", "Condition")
    for load in result.loads:
        name, style = Text(f"{load.bus} {load.phase}"), "dim" if load.ill_posed else None
        condition = f"{load.condition_number:.0e}" + " ill-posed" * load.ill_posed
        table.add_row(name, "kW", *_coefficients(load.active), condition, style=style)
        table.add_row("", "kvar", *_coefficients(load.reactive), style=style)
    return Group(table if result.loads else "", Text(result.warning or "", "yellow"))


def _add(table: Table, name: str, power: Power, beside: list[complex]) -> None:
    table.add_row(
        Text(name),
        plus_minus(power.p_kw, power.p_sigma_kw),
        *(f"{each.real:.1f}" for each in beside),
        plus_minus(power.q_kvar, power.q_sigma_kvar),
        *(f"{each.imag:.1f}" for each in beside),
        f"{power.data_share:.0%}",
    )


def _coefficients(part: Zip) -> list[str]:
    pairs = (part.z, part.z_sigma), (part.i, part.i_sigma), (part.p, part.p_sigma)
    return [plus_minus(*pair) for pair in pairs]


def _notes(estimate: Estimate) -> Iterator[Text]:
    for group in estimate.groups[:10]:
        total = plus_minus(group.p_kw, group.p_sigma_kw)
        yield Text(f"Sharp only together: {', '.join(group.buses)} draw {total} kW.")
    if estimate.exponent and estimate.exponent.p_sigma:
        exponent = plus_minus(estimate.exponent.p, estimate.exponent.p_sigma)
        yield Text(f"Voltage exponent (CVR factor): {exponent}.")
    if fit := estimate.fit:
        yield Text(
            f"± is one standard deviation. Chi-square is {fit.chi_square:.0f} for "
            f"{fit.degrees_of_freedom} degrees of freedom.",
            "dim",
        )


def _findings(estimate: Estimate) -> Iterator[Text]:
    return (Text(f"! {finding.message}.", "yellow") for finding in estimate.findings)
