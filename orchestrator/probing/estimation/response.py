"""Each inverter's own voltage response, on the network as it is estimated."""

from dataclasses import replace

import numpy as np

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.grid.feeder import RealArray
from orchestrator.grid.powerflow import Flow, Injections
from orchestrator.grid.sensitivity import Sensitivity
from orchestrator.probing.estimation.deviations import Deviations
from orchestrator.probing.estimation.jacobian import Linearisation, mean_flow
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.results import Response
from orchestrator.probing.placement import Placement

SECOND_ORDER = 0.1  # of the feeder's drop: what the loads' sizes and exponents leave in doubt
INVERTERS_AT_ONCE = 16


def own_responses(
    model: Model, flow: Flow, linear: Linearisation, moved: Deviations
) -> tuple[Response, ...]:
    placement = model.placement
    ids, outputs, means = _inverters(placement)
    if not ids:
        return ()
    flow, layout = _with_yielding_sites(placement, mean_flow(flow)), placement.layout
    changes = np.zeros((placement.causes.count, 2, len(ids)))
    changes[placement.causes.p, 0] = changes[placement.causes.q, 1] = outputs
    sensitivity = Sensitivity(placement.causes, flow)
    states = sensitivity.response(changes.reshape(len(changes), -1)).reshape(-1, 2, len(ids))
    to_voltages = placement.channels.to_voltages
    voltages = to_voltages @ flow.state[:, 0]
    rises = (to_voltages @ states.reshape(len(states), -1)).reshape(-1, 2, len(ids))
    values = ((means * np.sign(voltages).conj()[:, None])[:, None] * rises).real.sum(axis=0)

    adjoints = linear.adjoints[:, : len(means)] @ means
    adjoints = np.vstack([adjoints[::2] - 1j * adjoints[1::2], np.zeros(len(ids))])
    terminals = np.hstack([layout.from_nodes, layout.to_nodes]), layout.leakage.nodes
    sigmas = np.empty_like(values)
    for start in range(0, len(ids), INVERTERS_AT_ONCE):
        some = slice(start, start + INVERTERS_AT_ONCE)
        for part in range(2):
            currents = flow.network.impedance_currents(states[:, part, some])
            by_impedance = [
                np.einsum("petj,etj->pej", each, adjoints[:, some][nodes]).real
                for each, nodes in zip(currents, terminals, strict=True)
            ]
            gradients = np.vstack([each.reshape(-1, each.shape[-1]) for each in by_impedance])
            errors = gradients.T @ moved.parameters[model.x.impedances]
            sigmas[part, some] = np.linalg.norm(errors, axis=1)
    unloaded = to_voltages @ flow.network.no_load_state * flow.injections.source_scale
    drop = abs(voltages / unloaded - 1)
    sigmas = np.hypot(sigmas, SECOND_ORDER * (drop @ means) * np.hypot(*values))
    return tuple(
        Response(
            id=id_,
            du_dp_pu_per_kw=by_p,
            du_dq_pu_per_kvar=by_q,
            du_dp_sigma_pu_per_kw=p_sigma,
            du_dq_sigma_pu_per_kvar=q_sigma,
        )
        for id_, (by_p, by_q, p_sigma, q_sigma) in zip(
            ids, np.vstack([values, sigmas]).T.tolist(), strict=True
        )
    )


def _with_yielding_sites(placement: Placement, flow: Flow) -> Flow:
    """A site meter's reading is given in the fit, but the load behind it follows the voltage too.

    What a site draws is taken for that load, with the mean exponents of the unmetered loads.
    """
    injections, loads = flow.injections, len(placement.loads)
    if injections.exponents is None or not loads:
        return flow
    at_site = np.array([placement.point_devices[point].reads_net for point in placement.inputs])
    draws = np.flatnonzero(at_site * (injections.power_kva[loads:, 0].real < 0)) + loads
    kp, kq = (each.copy() for each in injections.exponents)
    kp[draws], kq[draws] = kp[:loads].mean(), kq[:loads].mean()
    at_1_pu = Injections(flow.port_power_kva, (kp, kq)).at(1 / flow.port_u_pu)
    return replace(flow, injections=replace(injections, power_kva=at_1_pu, exponents=(kp, kq)))


def _inverters(placement: Placement) -> tuple[list[str], RealArray, RealArray]:
    """Their ids, and for each its share of every port's power and of every point's voltage.

    One behind the head meter has no port, and is left out.
    """
    first = len(placement.loads)
    port_at = {
        (x.bus, x.phase): first + i for i, x in enumerate(placement.connections.ports[first:])
    }
    points_of: dict[str, list[int]] = {}
    for point, (device, port) in enumerate(
        zip(placement.point_devices, placement.points, strict=True)
    ):
        if isinstance(device, Inverter) and (port.bus, port.phase) in port_at:
            points_of.setdefault(device.id, []).append(point)
    outputs = np.zeros((len(placement.connections.ports), len(points_of)))
    means = np.zeros((len(placement.points), len(points_of)))
    for column, points in enumerate(points_of.values()):
        ports = [port_at[placement.points[i].bus, placement.points[i].phase] for i in points]
        outputs[ports, column] = means[points, column] = 1 / len(points)
    return list(points_of), outputs, means
