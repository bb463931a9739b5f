"""Two other state estimators, set up for one slot of a balanced feeder made of plain lines."""

import math
import warnings

import numpy as np
import pandapower
import power_grid_model as pgm
from pandapower.estimation import estimate as pandapower_estimate


def _lines(feeder):
    for line in feeder.lines:
        if line.closed:
            ohms = line.impedance[0, 0] * feeder.nodes[0].base_kv ** 2 * 1000
            yield line.from_nodes[0], line.to_nodes[0], ohms


def _power_measurements(campaign, readings):
    """Node, injection in kVA and its sigma: the readings, then the prior as pseudo-measurements."""
    feeder, uncertainty = campaign.grid, campaign.uncertainty
    for r in readings:
        yield feeder.phase_nodes[r.bus][""], complex(r.p_kw, r.q_kvar), uncertainty.power_noise_kw
    metered = {r.bus for r in readings}
    for load in feeder.loads if uncertainty.load_prior else ():
        if load.bus not in metered:
            yield load.node, -complex(load.p_kw, load.q_kvar), uncertainty.load_prior * load.kva


class Pandapower:
    def __init__(self, campaign):
        self._campaign, feeder = campaign, campaign.grid
        self._net = net = pandapower.create_empty_network()
        pandapower.create_buses(net, len(feeder.nodes), feeder.nodes[0].base_kv)
        pandapower.create_ext_grid(net, feeder.source.nodes[0])
        for start, end, ohms in _lines(feeder):
            pandapower.create_line_from_parameters(net, start, end, 1, ohms.real, ohms.imag, 0, 1)

    def measure(self, readings):
        net, uncertainty = self._net, self._campaign.uncertainty
        rows = []
        for r in readings:
            node = self._campaign.grid.phase_nodes[r.bus][""]
            rows.append(
                ("v", node, r.u_pu, math.hypot(uncertainty.u_noise_pu, uncertainty.u_bias_pu))
            )
            rows.append(("va", node, r.theta_deg, uncertainty.theta_noise_deg))
        for node, kva, sigma in _power_measurements(self._campaign, readings):
            rows += [("p", node, -kva.real / 1e3, sigma / 1e3)]
            rows += [("q", node, -kva.imag / 1e3, sigma / 1e3)]
        net.measurement = net.measurement.iloc[:0]
        for kind, node, value, sigma in rows:
            pandapower.create_measurement(net, kind, "bus", value, sigma, node)

    def estimate(self):
        """Consumption in kVA by node."""
        with warnings.catch_warnings(action="ignore"):
            outcome = pandapower_estimate(self._net, zero_injection=None)
        if not outcome["success"]:
            raise RuntimeError("pandapower's estimator did not converge")
        result = self._net.res_bus_est
        return 1e3 * (result.p_mw.to_numpy() + 1j * result.q_mvar.to_numpy())


class PowerGridModel:
    def __init__(self, campaign, readings):
        feeder, uncertainty = campaign.grid, campaign.uncertainty
        volts, nodes = feeder.nodes[0].base_kv * 1e3, np.arange(len(feeder.nodes))
        ids = iter(range(10**6))

        def table(component, count, **columns):
            rows = pgm.initialize_array("input", component, count)
            rows["id"] = [next(ids) for _ in range(count)]
            for name, values in columns.items():
                rows[name] = values
            return component, rows

        starts, ends, ohms = map(np.array, zip(*_lines(feeder), strict=True))
        at, kva, sigma = map(np.array, zip(*_power_measurements(campaign, readings), strict=True))
        closed = {"from_status": 1, "to_status": 1, "c1": 0, "tan1": 0}
        tables = [
            table("node", len(nodes), u_rated=volts),
            table(
                "line",
                len(ohms),
                from_node=starts,
                to_node=ends,
                r1=ohms.real,
                x1=ohms.imag,
                **closed,
            ),
            table("source", 1, node=feeder.source.nodes[0], status=1, u_ref=1.0),
            table("sym_load", len(nodes), node=nodes, status=1, type=0),
            table(
                "sym_voltage_sensor",
                len(readings),
                measured_object=[feeder.phase_nodes[r.bus][""] for r in readings],
                u_sigma=uncertainty.u_noise_pu * volts,
                u_measured=[r.u_pu * volts for r in readings],
                u_angle_measured=np.radians([r.theta_deg for r in readings]),
            ),
            table(
                "sym_power_sensor",
                len(at),
                measured_object=at,
                measured_terminal_type=pgm.MeasuredTerminalType.node,
                power_sigma=1e3 * sigma * math.sqrt(2),
                p_measured=1e3 * kva.real,
                q_measured=1e3 * kva.imag,
            ),
        ]
        self._model = pgm.PowerGridModel(dict(tables))

    def estimate(self):
        """Consumption in kVA by node."""
        nodes = self._model.calculate_state_estimation(calculation_method="newton_raphson")["node"]
        return -(nodes["p"] + 1j * nodes["q"]) / 1e3
