"""The check of an imported feeder's base case against its file's own engine."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from orchestrator.errors import InputError, PowerFlowError
from orchestrator.files.problems import some_of
from orchestrator.grid.feeder import GROUND, ComplexArray, Feeder, Line, Node, Transformer
from orchestrator.grid.ports import load_port, voltage_ports
from orchestrator.grid.powerflow import Flow, base_case

VOLTAGE_TOLERANCE_PU = 1e-4
LOAD_TOLERANCE = 1e-3  # of a bus's kVA
LOSS_TOLERANCE = 1e-4  # of the feeder's kVA
LEAST_KVA = 0.01

_MOST_SHOWN = 8


@dataclass(frozen=True)
class Draw:
    """What one load or generator takes from its bus. Generation is negative."""

    element: str
    bus: str
    p_kw: float
    q_kvar: float | None  # None where it holds a voltage, so that the voltages tell


@dataclass(frozen=True)
class Reference:
    """An engine's solution, with constant-power loads and the base case's taps."""

    engine: str
    voltages_pu: Mapping[tuple[str, str], complex]  # by bus and phase
    draws: Sequence[Draw]
    supplied_kw: float


@dataclass(frozen=True)
class NoReference:
    """Why there is no engine's solution to check against."""

    reason: str
    is_suspect: bool = True  # of the file, as opposed to the installation


def checked(
    feeder: Feeder,
    reference: Reference | NoReference,
    path: Path,
    accept: Collection[str],
    hint: str = "",
) -> Feeder:
    """The feeder with the result of the check, or an error that names each disagreement."""
    if isinstance(reference, NoReference):
        warnings = (f"The model could not be checked: {reference.reason}",) * reference.is_suspect
        result = f"not checked: {reference.reason}"
        return replace(feeder, engine_check=result, warnings=feeder.warnings + warnings)
    found = dict(_load_disagreements(feeder, reference))
    try:
        flow = base_case(feeder)
    except PowerFlowError as error:
        found["power flow"] = f"{reference.engine} solves it, and gridprobe does not. {error}"
        figures = "no power flow"
    else:
        differences = _voltage_differences(feeder, flow, reference)
        worst_pu = _largest_at_a_port(feeder, flow, differences)
        ours_kw = losses_kw(feeder, flow)
        theirs_kw = reference.supplied_kw - sum(draw.p_kw for draw in reference.draws)
        if not worst_pu <= VOLTAGE_TOLERANCE_PU:
            found |= _origins(feeder, differences, reference.engine)
        allowed_kw = LEAST_KVA + LOSS_TOLERANCE * sum(load.kva for load in feeder.loads)
        if not abs(ours_kw - theirs_kw) <= allowed_kw:
            found["losses"] = f"{ours_kw:,.2f} kW here, {theirs_kw:,.2f} kW in {reference.engine}."
        figures = (
            f"voltages within {worst_pu:.0e} pu; net load "
            f"{sum(load.p_kw for load in feeder.loads):,.1f} kW against its "
            f"{sum(draw.p_kw for draw in reference.draws):,.1f}; "
            f"losses {ours_kw:,.1f} kW against its {theirs_kw:,.1f}"
        )
    accepted = {name.casefold() for name in accept}
    standing = [name for name in found if accepted.isdisjoint((name.casefold(), "all"))]
    if standing:
        raise _refusal(path, reference.engine, {name: found[name] for name in standing}, hint)
    verdict = "differs from" if found else "agrees with"
    notes = (f"Accepted disagreements with {reference.engine}: {some_of(list(found))}",)
    return replace(
        feeder,
        engine_check=f"{verdict} {reference.engine} at constant-power loads: {figures}",
        warnings=feeder.warnings + notes * bool(found),
    )


def _refusal(path: Path, engine: str, found: Mapping[str, str], hint: str) -> InputError:
    lines = [f"{path}: {name}: {what}" for name, what in found.items()][:_MOST_SHOWN]
    if len(found) > _MOST_SHOWN:
        lines.append(f"... and {len(found) - _MOST_SHOWN} more.")
    names = ["all"] if len(found) > _MOST_SHOWN else list(found)
    return InputError(
        *lines,
        f"{path}: the model disagrees with {engine}, so estimates would be off by as much.{hint} "
        f"Correct the file; or to go on as it is, put `accept_disagreements: {names}` in the "
        "campaign, or give `gridprobe init` an --accept for each name.",
    )


def _load_disagreements(feeder: Feeder, reference: Reference) -> Iterator[tuple[str, str]]:
    ours: dict[str, complex] = defaultdict(complex)
    for load in feeder.loads:
        ours[load.bus] += complex(load.p_kw, load.q_kvar)
    theirs: dict[str, list[Draw]] = {bus: [] for bus in ours}
    for draw in reference.draws:
        theirs.setdefault(draw.bus, []).append(draw)
    for bus, draws in theirs.items():
        powers = [complex(draw.p_kw, draw.q_kvar or 0.0) for draw in draws]
        own, total = ours[bus], sum(powers, 0j)
        if any(draw.q_kvar is None for draw in draws):
            total = complex(total.real, own.imag)
        if not abs(own - total) <= LEAST_KVA + LOAD_TOLERANCE * sum(map(abs, powers)):
            # The element that would best account for the difference.
            misfits = [abs(total - own - power) for power in powers]
            name = draws[int(np.argmin(misfits))].element if draws else f"bus {bus}"
            ours_text, theirs_text = (f"{s.real:,.2f} kW, {s.imag:,.2f} kvar" for s in (own, total))
            yield (
                name,
                f"bus {bus} draws {ours_text} here, and {theirs_text} in {reference.engine}.",
            )


def _voltage_differences(feeder: Feeder, flow: Flow, reference: Reference) -> ComplexArray:
    """By node; zero where the engine has no such node, as at a cable's open end."""
    return np.array(
        [
            ours - reference.voltages_pu.get((node.bus, node.phase), ours)
            for node, ours in zip(feeder.nodes, flow.state[:, 0], strict=False)
        ]
    )


def _largest_at_a_port(feeder: Feeder, flow: Flow, differences: ComplexArray) -> float:
    """Ports, not nodes: an ungrounded system's voltage to ground is set by round-off."""
    ports = [*voltage_ports(feeder), *(load_port(feeder, load) for load in feeder.loads)]
    weights = flow.network.layout.port_matrix(ports)[:, : len(differences)]
    return float(np.abs(weights @ differences).max())


def _origins(feeder: Feeder, differences: ComplexArray, engine: str) -> dict[str, str]:
    """The elements across which the difference arises; failing any, the one where it grows most."""
    size = np.abs(differences)

    def worst(nodes: Sequence[int]) -> int:
        return max((node for node in nodes if node != GROUND), key=size.__getitem__)

    at_source = worst(feeder.source.nodes)
    growth = {"source": (size[at_source], at_source)}
    branches: tuple[Line | Transformer, ...] = (*feeder.lines, *feeder.transformers)
    for branch in (each for each in branches if each.closed):
        by_bus: dict[str, list[int]] = defaultdict(list)
        for node in set(branch.nodes) - {GROUND}:
            by_bus[feeder.nodes[node].bus].append(node)
        ends = sorted(map(worst, by_bus.values()), key=size.__getitem__)
        growth[_label(branch)] = size[ends[-1]] - size[ends[0]], ends[-1]
    ranked = sorted(growth, key=lambda name: -growth[name][0])
    return {
        name: f"the voltage at {_place(feeder.nodes[growth[name][1]])} differs from {engine}'s by "
        f"{size[growth[name][1]]:.2g} pu, of which {growth[name][0]:.2g} arises here."
        for name in [x for x in ranked if growth[x][0] > VOLTAGE_TOLERANCE_PU] or ranked[:1]
    }


def losses_kw(feeder: Feeder, flow: Flow) -> float:
    state = flow.state[:, 0]
    supplied = state[list(feeder.source.nodes)] @ state[len(feeder.nodes) :].conj()
    return float(supplied.real - sum(load.p_kw for load in feeder.loads))


def _label(branch: Line | Transformer) -> str:
    named = branch.name.startswith(("line", "trafo ", "reactor.", "capacitor.", "autotrans."))
    return branch.name if named else f"{type(branch).__name__.lower()}.{branch.name}"


def _place(node: Node) -> str:
    return f"bus {node.bus}" + (f", phase {node.phase}," if node.phase else "")
