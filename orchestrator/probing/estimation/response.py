"""Each inverter's own voltage response, on the network as it is estimated."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from math import hypot

import numpy as np

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.grid.powerflow import Flow, Injections
from orchestrator.grid.sensitivity import Sensitivity
from orchestrator.probing.estimation.deviations import Deviations
from orchestrator.probing.estimation.equipment_prior import CONDUCTOR_SHARE
from orchestrator.probing.estimation.factored import Factored
from orchestrator.probing.estimation.gradients import at_nodes, is_reduced
from orchestrator.probing.estimation.jacobian import Linearisation, mean_flow
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.results import Response
from orchestrator.probing.placement import Placement

SECOND_ORDER = 0.1  # of the feeder's drop: what the loads' sizes and exponents leave uncertain


def own_responses(
    model: Model, flow: Flow, linear: Linearisation, moved: Deviations
) -> tuple[Response, ...]:
    placement = model.placement
    ids, outputs, means = _inverters(placement)
    if not ids:
        return ()
    flow = _with_yielding_sites(placement, mean_flow(flow))
    changes = np.zeros((2 * len(outputs), 2 * len(ids)))
    changes[: len(outputs), : len(ids)] = changes[len(outputs) :, len(ids) :] = outputs
    sensitivity = Sensitivity(placement.parameters, flow)
    if is_reduced(placement):
        extension, reduced = sensitivity.reduced_response(placement.skeleton, changes)
        states = extension @ reduced
    else:
        states = sensitivity.response(changes)
    to_voltages = placement.channels.to_voltages
    voltages = to_voltages @ flow.state[:, 0]
    rises, states = (x.reshape(-1, 2, len(ids)) for x in (to_voltages @ states, states))
    values = ((means * np.sign(voltages).conj()[:, None])[:, None] * rises).real.sum(axis=0)

    unloaded = to_voltages @ flow.network.no_load_state * flow.injections.source_scale
    drop = abs(voltages / unloaded - 1)
    sigmas = np.tile(SECOND_ORDER * (drop @ means) * np.hypot(*values), (2, 1))
    if not model.unknowns.as_filed:
        adjoints = linear.adjoints.times(np.eye(placement.channels.count, len(means)) @ means)
        sigmas = np.hypot(sigmas, _impedance_sigmas(model, flow, states, adjoints, moved))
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


def widened_where_unprobed(model: Model, responses: Sequence[Response]) -> tuple[Response, ...]:
    """With the conductors' error put back, as far as an inverter's steps were no probe.

    The fit takes a site's load for independent of its neighbours'. It is not quite, which biases
    all impedances alike, and more cycles do not average that out.
    """
    if model.stated:
        return tuple(responses)
    steps = model.knowledge.steps.with_cycle(model.placement, model.observations)
    conductor_sigma = CONDUCTOR_SHARE * model.placement.uncertainty.line_error
    return tuple(
        _widened(x, conductor_sigma * steps.unprobed_share(x.id) ** 0.5) for x in responses
    )


def _widened(response: Response, relative_sigma: float) -> Response:
    by_p, by_q = response.du_dp_pu_per_kw, response.du_dq_pu_per_kvar
    sigmas = {
        "du_dp_sigma_pu_per_kw": hypot(response.du_dp_sigma_pu_per_kw, relative_sigma * by_p),
        "du_dq_sigma_pu_per_kvar": hypot(response.du_dq_sigma_pu_per_kvar, relative_sigma * by_q),
    }
    return response.model_copy(update=sigmas)


def _impedance_sigmas(
    model: Model, flow: Flow, states: ComplexArray, adjoints: Factored, moved: Deviations
) -> RealArray:
    """What the impedances' errors do to each response, by p or q and inverter."""
    at, layout, skeleton = model.x, model.placement.layout, model.placement.skeleton
    lines, units = skeleton.lines, skeleton.transformers
    by_terminal = []
    for nodes in (layout.line_terminals[lines], layout.leakage.nodes[units]):
        parts = at_nodes(adjoints, nodes.ravel()).reshape(*nodes.shape, 2, adjoints.shape[1])
        by_terminal.append(parts[:, :, 0] - 1j * parts[:, :, 1])
    entries = at.line_r[lines], at.line_x[lines], at.transformer_r[units], at.transformer_x[units]
    errors, sigmas = moved.x[np.concatenate(entries)], []
    for part in range(2):
        currents = flow.network.impedance_currents(states[:, part], lines, units)
        by_impedance = [
            np.einsum("petj,etj->pej", *pair).real.reshape(-1, states.shape[2])
            for pair in zip(currents, by_terminal, strict=True)
        ]
        sigmas.append(np.linalg.norm(np.vstack(by_impedance).T @ errors, axis=1))
    return np.array(sigmas)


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


@lru_cache(maxsize=8)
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
