"""The base case of a compiled circuit, and sensible voltage bases for it."""

import math

from orchestrator.grid.importers.opendss.vocabulary import Engine, engine_error

_CONTROLS_DID_NOT_SETTLE = 485
_PLAUSIBLE_PU = (0.7, 1.3)
_DEAD_VOLTS = 10.0


def solve_snapshot(engine: Engine) -> bool:
    """Whether the controls settled; `Solution.Converged` tells of the power flow."""
    engine.Text.Command("set maxiterations=200 maxcontroliter=200")
    try:
        engine.Text.Command("solve")
    except engine_error() as error:
        if error.args[0] != _CONTROLS_DID_NOT_SETTLE:
            raise
        engine.Text.Command("set mode=snapshot")  # lifts the engine's abort flag
        return False
    return True


def mend_voltage_bases(engine: Engine) -> list[str]:
    """Give a base to the solved buses whose voltage level `Set VoltageBases` left out."""
    bases_kv, unfit = {}, []
    for index, bus in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(index)
        bases_kv[bus] = engine.Bus.kVBase()
        volts = max(engine.Bus.VMagAngle()[::2], default=0.0)
        low, high = (pu * bases_kv[bus] * 1000 for pu in _PLAUSIBLE_PU)
        if volts > _DEAD_VOLTS and not low < volts < high:
            unfit.append(bus)
    if not unfit:
        return []
    engine.Settings.VoltageBases(sorted(_rated_levels_kv(engine)))
    engine.Text.Command("calcvoltagebases")
    changed = []
    for bus in unfit:
        engine.Circuit.SetActiveBus(bus)
        if not math.isclose(engine.Bus.kVBase(), bases_kv.pop(bus), rel_tol=0.01):
            changed.append(bus)
    for bus, base_kv in bases_kv.items():
        engine.Text.Command(f'setkvbase bus="{bus}" kvln={base_kv!r}')
    solve_snapshot(engine)
    return changed


def _rated_levels_kv(engine: Engine) -> set[float]:
    """The line-to-line ratings of the sources and of every winding."""
    levels = {
        source.BasekV() * (math.sqrt(3) if source.Phases() == 1 else 1)
        for source in engine.Vsources
    }
    for transformer in engine.Transformers:
        conductors, numbers = engine.CktElement.NumConductors(), engine.CktElement.NodeOrder()
        for winding in range(transformer.NumWindings()):
            transformer.Wdg(winding + 1)
            ends = numbers[winding * conductors : (winding + 1) * conductors]
            to_neutral = conductors == 2 and not set(ends) <= {1, 2, 3}
            level = transformer.kV() * (math.sqrt(3) if to_neutral else 1)
            if not any(math.isclose(level, known, rel_tol=0.01) for known in levels):
                levels.add(level)
    return levels
