"""OpenDSS's view of a feeder's limits, and the envelopes of someone who takes it for the truth."""

from typing import NamedTuple

import numpy as np

from orchestrator.probing.dispatch.sharing import equal_shares, greatest_total

SHARING = {"equal": equal_shares, "total": greatest_total}
SUBSETS = 4  # that are tried, each the worst for some of the tightest limits
CORRECTIONS = 4
IN_HAND = 0.997
WORSENING_PU, WORSENING_LOADING = 1e-4, 1e-3  # of a limit that the loads break by themselves
NEGLIGIBLE_PU = 2e-6  # from one inverter at its rating


class Excess(NamedTuple):
    """Beyond each limit: in per unit for voltages, and as a share of the rating for currents."""

    together: np.ndarray  # with every inverter at its envelope
    worst: np.ndarray  # or with only some of them


class Judge:
    """Voltages on every phase of every bus with a load, and the currents of what is rated."""

    def __init__(self, plant, campaign, moment):
        self.plant, self._limits, dss = plant, campaign.limits, plant.dss
        self.rated_kw = np.array([inverter.kva for inverter in campaign.inverters])
        self._ids, self._units = [inverter.id for inverter in campaign.inverters], []
        for index, inverter in enumerate(campaign.inverters):
            nodes = tuple("abc".index(phase) + 1 for phase in inverter.phases)
            nodes = nodes or plant.nodes(inverter.bus)
            plant.add_inverter(inverter.id, inverter.bus, nodes)
            self._units += [(f"{inverter.id}_{node}", index, len(nodes)) for node in nodes]
        for unit in dss.Transformers:  # OpenDSS would allow a tenth over the nameplate
            unit.Wdg(1)
            dss(f"Edit Transformer.{unit.Name()} normhkva={unit.kVA()}")
        plant.solve(moment.loads_kva, dict.fromkeys(self._ids, 0j), moment.source)
        supplied, grid = {load.bus for load in plant.loads}, campaign.grid
        self._nodes = np.array([x.split(".")[0] in supplied for x in dss.Circuit.AllNodeNames()])
        rated = {f"line.{line.name}" for line in grid.lines if line.rating_kva}
        rated |= {f"transformer.{unit.name}" for unit in grid.transformers}
        self._rated = np.array([name.lower() in rated for name in dss.PDElements.AllNames()])
        self.go_to(moment, taps_of(plant))
        self._per_kw = self._per_kw_under_export()

    def go_to(self, moment, taps):
        """The regulators settle there from these taps, with the inverters idle."""
        self._set_taps(taps)
        self.plant.solve(moment.loads_kva, dict.fromkeys(self._ids, 0j), moment.source, True)
        self._taps, idle = taps_of(self.plant), self._excess()
        is_voltage = np.arange(len(idle)) < 2 * self._nodes.sum()
        worsening = np.where(is_voltage, WORSENING_PU, WORSENING_LOADING)
        self._allowed = np.where(idle > 0, idle + worsening, 0)

    def excess(self, export_kw):
        """What the export adds beyond each limit, before the regulators answer it or after."""
        together = worst = self._at(export_kw)
        linear = together - np.minimum(self._per_kw, 0) @ export_kw
        tightest = np.argsort(-linear / (abs(self._per_kw) @ export_kw + 1e-12))[:100]
        subsets = dict.fromkeys(map(tuple, self._per_kw[tightest] > 0))
        for subset in [x for x in subsets if not all(x)][:SUBSETS]:
            worst = np.maximum(worst, self._at(export_kw * subset))
        return Excess(together, worst)

    def envelopes(self, sharing):
        """The widest that it finds within the limits, with no margin."""
        rises_per_kw, held = np.maximum(self._per_kw, 0), []
        export_kw = self.rated_kw / 2
        for attempt in range(10 * CORRECTIONS):
            worst = self.excess(export_kw).worst
            if worst.max() <= 0:
                held.append(export_kw)
                if attempt >= CORRECTIONS - 1:
                    break
            headroom = np.maximum(rises_per_kw @ export_kw - worst, 0)
            shared_kw = IN_HAND * SHARING[sharing](rises_per_kw, headroom, self.rated_kw)
            shrunk_kw = np.minimum(shared_kw, IN_HAND * export_kw)
            export_kw = shared_kw if attempt < CORRECTIONS else shrunk_kw
        return max(held, key=sum, default=0 * export_kw)

    def _at(self, export_kw):
        before = self._solved(export_kw, regulate=False)
        after = self._solved(export_kw, regulate=True) if self._taps else before
        return np.maximum(before, after) - self._allowed

    def _solved(self, export_kw, *, regulate):
        dss = self.plant.dss
        self._set_taps(self._taps)
        for name, index, phases in self._units:
            dss.Loads.Name(name)
            dss.Loads.kW(-export_kw[index] / phases)
            dss.Loads.kvar(0)
        dss.Solution.ControlMode(0 if regulate else -1)
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        return self._excess()

    def _excess(self):
        dss = self.plant.dss
        u_pu = np.array(dss.Circuit.AllBusMagPu())[self._nodes]
        loading = np.array(dss.PDElements.AllPctNorm())[self._rated] / 100
        return np.concatenate(
            [u_pu - self._limits.u_max_pu, self._limits.u_min_pu - u_pu, loading - 1]
        )

    def _set_taps(self, taps):
        for control, tap in zip(self.plant.dss.RegControls, taps, strict=True):
            if control.TapNumber() != tap:
                control.TapNumber(tap)

    def _per_kw_under_export(self):
        export_kw = self.rated_kw / 2
        before = self._solved(export_kw, regulate=False)
        steps = export_kw + np.eye(len(export_kw))
        per_kw = np.array([self._solved(x, regulate=False) - before for x in steps]).T
        return per_kw * (abs(per_kw) * self.rated_kw > NEGLIGIBLE_PU)


def taps_of(plant):
    return tuple(control.TapNumber() for control in plant.dss.RegControls)
