"""The prior of all but the loads: source, controls, impedances and sensor errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orchestrator.grid.feeder import RealArray
from orchestrator.probing.channels import THETA, U
from orchestrator.probing.estimation.augmented_state import AugmentedState
from orchestrator.probing.estimation.prior import FOR_GOOD, Term
from orchestrator.probing.learning.knowledge import Knowledge
from orchestrator.probing.learning.names import conductor_types, equipment_names
from orchestrator.probing.placement import Placement

TAP_SIGMA = 0.03  # a regulator follows the source's error and the load: about five steps
DAILY_TAP_SIGMA = 0.05  # from the peak of the feeder file down to the night's load
CAPACITOR_SIGMA = 0.5
SUSPECT_LINE_SIGMA = 3.0
CONDUCTOR_SHARE = 0.5  # of `line_error`: a wrong table or temperature is wrong for every span
REFERENCE_SIGMA_RAD = np.radians(10)
MODEL_ERROR = np.array([5e-5, 5e-5, 5e-4, 5e-4])
"""What no model of a real feeder reaches in a cycle's mean: in pu, in radians, and relative."""
RESPONSE_SIGMA, RESPONSE_MEMORY_H = 0.005, 240.0
EXPONENT_SIGMA_Q = 2.0  # times that of p


@dataclass(frozen=True)
class Suspicions:
    """What a cycle's readings have called into question."""

    lines: frozenset[str] = frozenset()
    angle_reference: bool = False


def equipment_centre(placement: Placement, x: AugmentedState) -> RealArray:
    """The feeder file's values, with no load and no sensor error."""
    centre = np.zeros(x.count)
    centre[x.source] = centre[x.impedances] = 1.0
    centre[x.taps] = placement.layout.tap_ratios
    centre[x.capacitors] = placement.layout.capacitor_states
    centre[x.exponent_p] = centre[x.exponent_q] = placement.uncertainty.load_exponent * _consumes(
        placement
    )
    return centre


def equipment_terms(
    placement: Placement, x: AugmentedState, knowledge: Knowledge, suspicions: Suspicions
) -> Iterator[Term]:
    uncertainty = placement.uncertainty
    yield Term.independent(x.source, uncertainty.source_error_pu)
    yield Term.independent(x.taps, TAP_SIGMA if uncertainty.stated else DAILY_TAP_SIGMA)
    yield Term.independent(x.capacitors, CAPACITOR_SIGMA)
    yield from _exponents(placement, x)
    yield from _impedances(placement, x, suspicions)
    yield from _sensor_errors(placement, x)
    quantity = placement.channels.quantity
    if suspicions.angle_reference or not uncertainty.stated:
        yield Term.shared(x.channel_errors[quantity == THETA], REFERENCE_SIGMA_RAD)
    if not uncertainty.stated:
        model_error = Term.independent(x.channel_errors, MODEL_ERROR[quantity])
        yield model_error.learned(knowledge.variances, "model")
        yield from _response_errors(placement, x)


def _response_errors(placement: Placement, x: AugmentedState) -> Iterator[Term]:
    """The contrasts are modelled to first order, and what that misses does not average out."""
    channels, points = placement.channels, equipment_names(placement)["bias"]
    names = [
        f"response {q} {points[p]}" for q, p in zip(channels.quantity, channels.point, strict=True)
    ]
    yield Term.independent(x.response_errors, RESPONSE_SIGMA / 2).lasting(names, RESPONSE_MEMORY_H)
    yield Term.shared(x.response_errors, RESPONSE_SIGMA).lasting(["response"], RESPONSE_MEMORY_H)


def _exponents(placement: Placement, x: AugmentedState) -> Iterator[Term]:
    """Real loads move too much within a probe for more than their common exponent to show."""
    sigmas = placement.uncertainty.load_exponent_sigma * _consumes(placement)
    if placement.uncertainty.stated:
        names = equipment_names(placement)
        yield Term.independent(x.exponent_p, sigmas).lasting(names["kp"])
        yield Term.independent(x.exponent_q, sigmas).lasting(names["kq"])
    else:
        yield Term.shared(x.exponent_p, sigmas).lasting(["kp"])
        yield Term.shared(x.exponent_q, EXPONENT_SIGMA_Q * sigmas).lasting(["kq"])


def _impedances(placement: Placement, x: AugmentedState, suspicions: Suspicions) -> Iterator[Term]:
    uncertainty, lines = placement.uncertainty, placement.layout.lines
    line_sigmas = uncertainty.line_error * np.array([not line.is_switch for line in lines])
    suspected = SUSPECT_LINE_SIGMA * np.array([line.name in suspicions.lines for line in lines])
    names = equipment_names(placement)
    for kind, rows in (("r", x.line_r), ("x", x.line_x)):
        yield Term.independent(rows, line_sigmas).lasting(names[kind])
        yield Term.independent(rows, suspected)
        if not uncertainty.stated:
            conductors, types = conductor_types(placement)
            of_type = [f"conductor {kind}{each}" for each in conductors]
            yield Term(rows, types, CONDUCTOR_SHARE * line_sigmas).lasting(of_type)
    for kind, rows in (("rt", x.transformer_r), ("xt", x.transformer_x)):
        yield Term.independent(rows, uncertainty.transformer_error).lasting(names[kind])


def _sensor_errors(placement: Placement, x: AugmentedState) -> Iterator[Term]:
    channels, names = placement.channels, equipment_names(placement)
    for kind, quantity, sigmas in (
        ("bias", U, placement.sensor_figure("u_bias_pu")),
        ("angle", THETA, np.radians(placement.sensor_figure("theta_bias_deg"))),
    ):
        points = channels.point[channels.quantity == quantity]
        rows = x.channel_errors[channels.quantity == quantity]
        yield Term(rows, points, sigmas[points], names[kind], FOR_GOOD)
    rows = np.concatenate(
        [x.channel_errors[channels.quantity > THETA], x.input_gain_p, x.input_gain_q]
    )
    points = np.concatenate([channels.point[channels.quantity > THETA], *[placement.inputs] * 2])
    yield Term(rows, points, placement.sensor_figure("power_gain")[points], names["gain"], FOR_GOOD)


def _consumes(placement: Placement) -> RealArray:
    return np.array([not load.generates_only for load in placement.loads], dtype=float)
