"""A plan's setpoints and voltage envelope, slot by slot."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.limits import Limits
from orchestrator.grid.feeder import RealArray
from orchestrator.probing.design.plan import Plan

MOST_LABELS = 32
BLUE, ORANGE = "#0072b2", "#d55e00"


def draw_plan(figure: Figure, campaign: Campaign, plan: Plan) -> None:
    (p_axes, q_axes), (level_axes, change_axes) = figure.subplots(2, 2, height_ratios=(3, 2))
    changes = np.array(
        [[point.kva - each.nominal.kva for point in each.setpoints] for each in plan.schedules]
    )
    _draw_setpoints(p_axes, plan, changes.real, "kW")
    _draw_setpoints(q_axes, plan, changes.imag, "kvar")
    _draw_levels(level_axes, plan, campaign.limits)
    _draw_changes(change_axes, plan, campaign.limits)
    for axes in (p_axes, q_axes, level_axes, change_axes):
        axes.set_xlabel(f"slot of {plan.slot_s:g} s")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.suptitle(f"{campaign.name}: {plan.curtailed_kwh:.3g} kWh curtailed")


def _draw_setpoints(axes: Axes, plan: Plan, changes: RealArray, unit: str) -> None:
    axes.set_title(f"Setpoint less nominal, {unit}")
    if not plan.schedules:
        axes.text(0.5, 0.5, "No inverter moves", ha="center", transform=axes.transAxes)
        return
    most, rows = np.abs(changes).max() or 1.0, len(changes)
    extent = (0.5, plan.slots + 0.5, rows - 0.5, -0.5)
    image = axes.imshow(changes, "RdBu_r", vmin=-most, vmax=most, aspect="auto", extent=extent)
    every = 1 + (rows - 1) // MOST_LABELS
    axes.set_yticks(range(0, rows, every), [x.id for x in plan.schedules[::every]], fontsize=7)
    axes.figure.colorbar(image, ax=axes)


def _draw_levels(axes: Axes, plan: Plan, limits: Limits) -> None:
    edges = np.arange(plan.slots + 2) - 0.5
    lowest, highest = np.array([(x.u_min_pu, x.u_max_pu) for x in plan.voltages]).T
    axes.stairs(highest, edges, baseline=lowest, fill=True, alpha=0.4, label="all buses")
    axes.hlines([limits.u_min_pu, limits.u_max_pu], edges[0], edges[-1], "k", "--", label="limits")
    axes.use_sticky_edges = False
    axes.set(title="Voltage at the expected loads (slot 0: no probe)", ylabel="pu")
    axes.legend(loc="center right")


def _draw_changes(axes: Axes, plan: Plan, limits: Limits) -> None:
    edges = np.arange(plan.slots + 1) + 0.5
    rises, drops, steps = np.array([(x.rise_pu, x.drop_pu, x.step_pu) for x in plan.voltages[1:]]).T
    axes.stairs(rises, edges, baseline=-drops, fill=True, alpha=0.4, label="rise and drop")
    axes.stairs(steps, edges, baseline=None, color=ORANGE, label="step")
    axes.axhline(limits.u_step_pu, color=ORANGE, linestyle="--", label="step limit")
    for side, label in ((1, "margin outside limits"), (-1, None)):
        axes.axhline(side * limits.u_margin_pu, color=BLUE, linestyle=":", label=label)
    axes.use_sticky_edges = False
    axes.set(title="Worst change, for any load in range and any agents", ylabel="pu")
    axes.legend(fontsize=8, ncols=2)
