"""The feeder with its devices, the certificate's matching and the weak loads."""

from collections.abc import Iterable, Mapping
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from orchestrator.campaign.model import Campaign
from orchestrator.probing.assessment.report import CheckReport
from orchestrator.probing.identifiability.graph import node_label
from orchestrator.web.diagram import diagram_of

MOST_LABELS = 150
WORST_SHARE = 0.3  # of a load's kVA: the top of the colour scale
BLUE, GREEN = "#0072b2", "#009e73"

Places = Mapping[str, tuple[float, float]]


def draw_placement(figure: Figure, campaign: Campaign, report: CheckReport) -> None:
    diagram = diagram_of(campaign)
    places = {bus.name: (bus.x, bus.y) for bus in diagram.buses}
    points = list(places.values())
    axes = figure.subplots()
    wires = [[points[end] for end in branch.ends] for branch in diagram.branches if branch.closed]
    axes.add_collection(LineCollection(wires, colors="0.7", linewidths=1, zorder=1))
    size = float(np.clip(6000 / len(places), 8, 110))
    _draw_matching(axes, campaign, report, places)
    _draw_loads(axes, report, places, size)
    for label, marker, devices in (
        ("inverter", "s", campaign.inverters),
        ("meter", "D", campaign.meters),
    ):
        x, y = _xy(places, (device.bus for device in devices))
        axes.scatter(x, y, 0.6 * size, BLUE, marker=marker, label=label, zorder=3)
    for bus, place in places.items() if len(places) <= MOST_LABELS else ():
        axes.annotate(bus, place, xytext=(4, 6), textcoords="offset points", fontsize=7)
    axes.set_aspect("equal" if diagram.geographic else "auto", adjustable="datalim")
    axes.set_axis_off()
    axes.set_title(fill(f"{campaign.name}. {report.summary}", 130), loc="left", fontsize=10)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)


def _draw_matching(axes: Axes, campaign: Campaign, report: CheckReport, places: Places) -> None:
    bus_of = {node_label(node): node.bus for node in campaign.grid.nodes}
    pairs = {
        (bus_of[match.unmetered], bus_of[meter])
        for match in report.theorem.matching
        for meter in match.metered
    }
    style = {"arrowstyle": "-|>", "color": GREEN, "connectionstyle": "arc3,rad=0.4", "shrinkB": 5}
    for load, meter in sorted(pairs):
        axes.annotate("", places[meter], places[load], arrowprops=style, zorder=2)
    axes.plot([], [], color=GREEN, label="matched to")


def _draw_loads(axes: Axes, report: CheckReport, places: Places, size: float) -> None:
    shares = [
        max(load.probed.p_kw, load.probed.q_kvar) / load.kva if load.probed and load.kva else 1.0
        for load in report.loads
    ]
    x, y = _xy(places, (load.bus for load in report.loads))
    dots = axes.scatter(
        x, y, size, shares, cmap="YlOrRd", edgecolors="0.3", label="unmetered load", zorder=3
    )
    dots.set_clim(0, WORST_SHARE)
    axes.figure.colorbar(
        dots, ax=axes, shrink=0.5, extend="max", format="{x:.0%}", label="expected error over kVA"
    )
    x, y = _xy(places, (bus for group in report.rank.hidden for bus in group.buses))
    axes.scatter(x, y, 2.5 * size, facecolors="none", edgecolors="k", label="not identifiable")


def _xy(places: Places, buses: Iterable[str]) -> tuple[list[float], list[float]]:
    points = [places[bus] for bus in buses]
    return [x for x, _ in points], [y for _, y in points]
