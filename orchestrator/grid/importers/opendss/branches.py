"""The lines, transformers, capacitors and reactors of a solved OpenDSS circuit.

Each comes from its primitive admittance matrix, so every winding connection and line geometry
that OpenDSS knows is covered. That matrix is empty for what is switched out: such elements are
noted first, then switched in to be read.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from orchestrator.grid.feeder import GROUND, Line, Shunt, TapChanger, Transformer
from orchestrator.grid.importers.opendss.elements import Elements
from orchestrator.grid.importers.opendss.relays import RelaySettings
from orchestrator.grid.importers.opendss.solution import build_matrix

BRANCH_CLASSES = ("line", "transformer", "autotrans", "capacitor", "reactor")

_DEFAULT_AMPS = 400.0
_CONTROLS_OFF = -1


@dataclass
class _Switching:
    """The base case's state, by "class.name"."""

    off: set[str] = field(default_factory=set)
    open_conductors: dict[str, list[tuple[int, int]]] = field(default_factory=dict)
    tapped_windings: dict[str, int] = field(default_factory=dict)
    automatic: set[str] = field(default_factory=set)
    relays: dict[str, RelaySettings | None] = field(default_factory=dict)


def add_branches(elements: Elements) -> None:
    """Leaves the engine with everything switched in, and no longer solved."""
    state = _Switching()
    _note_controls(elements, state)
    _switch_everything_in(elements, state)
    rated = _rated_lines(elements)
    for name in elements.each("line"):
        _add_line(elements, name, state, rated=name in rated)
    for name in elements.each_enabled("transformer"):
        _add_transformer(elements, name, state)
    for class_name in ("autotrans", "capacitor", "reactor"):
        for name in elements.each_enabled(class_name):
            _add_other(elements, f"{class_name}.{name}", state)


def _note_controls(elements: Elements, state: _Switching) -> None:
    active = elements.engine.Solution.ControlMode() != _CONTROLS_OFF
    for _ in elements.each("regcontrol"):
        label = f"transformer.{elements.property('transformer').split('.', 1)[-1]}"
        state.tapped_windings[label] = int(elements.property("tapwinding"))
        if (
            active
            and elements.engine.CktElement.Enabled()
            and int(elements.property("maxtapchange"))
        ):
            state.automatic.add(label)
            state.relays[label] = RelaySettings.of_active_control(elements)
    for _ in elements.each("capcontrol"):
        if active and elements.engine.CktElement.Enabled():
            state.automatic.add(f"capacitor.{elements.property('capacitor')}")


def _switch_everything_in(elements: Elements, state: _Switching) -> None:
    engine = elements.engine
    for class_name in BRANCH_CLASSES:
        for name in elements.each(class_name):
            label = f"{class_name}.{name}"
            if class_name in ("line", "capacitor") and not engine.CktElement.Enabled():
                engine.CktElement.Enabled(True)
                state.off.add(label)
                state.automatic.discard(label)
            if opened := elements.open_conductors():
                state.open_conductors[label] = opened
                for terminal, conductor in opened:
                    engine.CktElement.Close(terminal + 1, conductor + 1)
            if class_name == "capacitor":
                engine.Capacitors.Name(name)
                if not any(engine.Capacitors.States()):
                    engine.Capacitors.Close()
                    state.off.add(label)
    if state.off or state.open_conductors:
        build_matrix(engine)
        elements.renumber()


def _is_cut_off(elements: Elements, label: str, state: _Switching) -> bool:
    """Whether it is off, or has every phase of one terminal open."""
    opened, phases = state.open_conductors.get(label, ()), elements.engine.CktElement.NumPhases()
    whole = (all((end, k) in opened for k in range(phases)) for end in (0, 1))
    return label in state.off or any(whole)


def _with_open_ends(elements: Elements, label: str, state: _Switching) -> list[list[int]]:
    terminals = elements.terminals()
    for index, nodes in enumerate(terminals):
        opened = state.open_conductors.get(label, ())
        if conductors := [k for end, k in opened if end == index and nodes[k] != GROUND]:
            switch = f"{label}:{index + 1}"
            ends = elements.draft.add_open_end(switch, [nodes[k] for k in conductors])
            for conductor, end in zip(conductors, ends, strict=True):
                nodes[conductor] = end
    return terminals


def _rated_lines(elements: Elements) -> set[str]:
    """Those whose NormAmps is the file's figure, not the 400 A that OpenDSS puts in."""
    lines = elements.engine.Lines
    own, codes = (elements.stating(kind, "NormAmps") for kind in ("line", "linecode"))
    rated = set()
    for name in elements.each("line"):
        lines.Name(name)
        stated = lines.LineCode().lower() in codes if lines.LineCode() else name in own
        if lines.NormAmps() > 0 and (stated or lines.NormAmps() != _DEFAULT_AMPS):
            rated.add(name)
    return rated


def _add_line(elements: Elements, name: str, state: _Switching, *, rated: bool) -> None:
    lines, label = elements.engine.Lines, f"line.{name}"
    lines.Name(name)
    is_switch = lines.IsSwitch()
    closed = not (label in state.off or (is_switch and _is_cut_off(elements, label, state)))
    start, end = _with_open_ends(elements, label, state) if closed else elements.terminals()
    siemens, count = elements.siemens(), len(start)
    bases_kv = [kv for kv in elements.bases_kv(start + end) if kv]
    if not bases_kv:
        return  # dead at both ends
    if not math.isclose(min(bases_kv), max(bases_kv), rel_tol=1e-9):
        # In per unit, a line between unequal bases has a ratio.
        admittance = elements.per_unit(siemens, start + end)
        elements.draft.transformers.append(
            Transformer(label, (*start, *end), admittance, closed=closed)
        )
        return
    admittance = siemens * (bases_kv[0] ** 2 * 1000)
    series = -admittance[:count, count:]
    try:
        impedance = np.linalg.inv(series).astype(complex)
    except np.linalg.LinAlgError:
        elements.draft.refuse(label, "its impedance matrix is singular. Check its line code.")
        return
    rating_kva = lines.NormAmps() * bases_kv[0] if rated else None
    shunt = admittance[:count, :count] - series
    elements.draft.add_line(
        Line(name, tuple(start), tuple(end), impedance, shunt, rating_kva, is_switch, closed)
    )


def _add_transformer(elements: Elements, name: str, state: _Switching) -> None:
    unit, label = elements.engine.Transformers, f"transformer.{name}"
    unit.Name(name)
    terminals = _with_open_ends(elements, label, state)
    phases, width = elements.engine.CktElement.NumPhases(), len(terminals[0])
    ratings_kva: list[float] = []
    tap = None
    for index, nodes in enumerate(terminals):
        unit.Wdg(index + 1)
        amps = unit.kVA() / unit.kV() * (1 if phases == 1 else math.sqrt(3) / phases)
        ratings_kva += [
            amps * kv if k < phases or phases == 1 else math.inf
            for k, kv in enumerate(elements.bases_kv(nodes))
        ]
        if state.tapped_windings.get(label) == index + 1:
            low, high = unit.MinTap(), unit.MaxTap()
            step = (high - low) / max(unit.NumTaps(), 1)
            conductors = tuple(range(index * width, (index + 1) * width))
            settings, automatic = state.relays.get(label), label in state.automatic
            relay = settings.on_active_winding(elements, nodes) if settings else None
            tap = TapChanger(conductors, unit.Tap(), step, low, high, automatic, relay)
    nodes = [node for terminal in terminals for node in terminal]
    admittance = elements.per_unit(elements.siemens(), nodes)
    elements.draft.transformers.append(
        Transformer(name, tuple(nodes), admittance, tuple(ratings_kva), tap)
    )


def _add_other(elements: Elements, label: str, state: _Switching) -> None:
    """A shunt if it stays on one bus, else a series element."""
    draft = elements.draft
    closed = not _is_cut_off(elements, label, state)
    terminals = _with_open_ends(elements, label, state) if closed else elements.terminals()
    nodes = [node for terminal in terminals for node in terminal]
    admittance = elements.per_unit(elements.siemens(), nodes)
    buses = {
        draft.nodes[i].bus for terminal in elements.terminals() for i in terminal if i != GROUND
    }
    if len(buses) > 1:
        draft.transformers.append(Transformer(label, tuple(nodes), admittance, closed=closed))
    else:
        name = label.removeprefix("capacitor.")
        draft.shunts.append(Shunt(name, tuple(nodes), admittance, closed, label in state.automatic))
