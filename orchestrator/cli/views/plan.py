"""A plan: what each inverter does, and what the voltages can do."""

from collections.abc import Iterator, Sequence

from rich.console import Group
from rich.table import Table
from rich.text import Text

from orchestrator.campaign.sections.limits import Limits
from orchestrator.cli.views.figures import MOST_ROWS, counted, figure, figures_table
from orchestrator.files.problems import some_of
from orchestrator.probing.design.plan import Plan

SLOTS_ACROSS = 7


def plan_view(plan: Plan, limits: Limits) -> Group:
    starts = range(0, plan.slots if plan.schedules else 0, SLOTS_ACROSS)
    return Group(
        Text(
            f"{counted(plan.slots, 'slot')} of {plan.slot_s:g} s, with "
            f"{counted(len(plan.schedules), 'inverter')} moving. Nothing is sent.",
            "bold",
        ),
        *(_setpoints(plan, range(plan.slots)[start : start + SLOTS_ACROSS]) for start in starts),
        _voltages(plan),
        *_remarks(plan, limits),
    )


def probe_cost(plan: Plan) -> str:
    step = plan.largest_step_pu
    return (
        f"Cost: {figure(plan.curtailed_kwh)} kWh curtailed, {figure(plan.cycled_kwh)} kWh cycled"
        + ("." if step is None else f", and a largest voltage step of {step:.4f} pu.")
    )


def _setpoints(plan: Plan, slots: Sequence[int]) -> Table:
    table = figures_table("Inverter", "", "Nominal", *(str(slot + 1) for slot in slots))
    for schedule in plan.schedules[:MOST_ROWS]:
        points = [schedule.nominal, *(schedule.setpoints[slot] for slot in slots)]
        table.add_row(schedule.id, "kW", *(f"{point.p_kw:z.1f}" for point in points))
        table.add_row("", "kvar", *(f"{point.q_kvar:z.1f}" for point in points), style="dim")
    if len(plan.schedules) > MOST_ROWS:
        table.caption = f"The first {MOST_ROWS} of {len(plan.schedules)}; --json has all."
    return table


def _voltages(plan: Plan) -> Table:
    table = figures_table("Slot", "Lowest pu", "Highest pu", "Drop ≤", "Rise ≤", "Step ≤")
    for each in plan.voltages:
        values = each.u_min_pu, each.u_max_pu, each.drop_pu, each.rise_pu, each.step_pu
        table.add_row(str(each.slot or "no probe"), *(f"{value:.4f}" for value in values))
    return table


def _remarks(plan: Plan, limits: Limits) -> Iterator[Text]:
    yield Text(
        "Lowest and highest are at the expected loads. Drop, rise and step hold for the whole "
        "anticipated range and every subset of agents.",
        "dim",
    )
    still = plan.voltages[0]
    if plan.one_sided_since:
        yield Text(f"The probes keep to one side, since {plan.one_sided_since}.")
    elif still.u_min_pu < limits.u_min_pu or still.u_max_pu > limits.u_max_pu:
        yield Text(
            f"With no probe the feeder is already outside {limits.u_min_pu:g} to "
            f"{limits.u_max_pu:g} pu. A probe worsens that by {limits.u_margin_pu:g} pu at most."
        )
    if plan.schedules:
        yield Text(f"The probes are held back by {plan.limited_by or 'the inverters alone'}.")
    yield Text(probe_cost(plan))
    for reason in dict.fromkeys(plan.left_as_meters.values()):
        ids = [id_ for id_, each in plan.left_as_meters.items() if each == reason]
        yield Text(f"! Left as a meter, since {reason}: {some_of(ids)}.", "yellow")
    yield from (Text(f"! {note}", "yellow") for note in plan.notes)
