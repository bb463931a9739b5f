"""The names under which evidence on a feeder's equipment is kept.

A name ends in a digest of what the campaign says of its element. So a changed line or device gets
a new name and starts afresh, while all else keeps what was learned.
"""

import zlib
from functools import lru_cache

import numpy as np

from orchestrator.grid.feeder import GROUND, ComplexArray, IndexArray
from orchestrator.grid.ports import load_port
from orchestrator.probing.placement import Placement

DIGEST_MARK = " #"


@lru_cache(maxsize=8)
def equipment_names(placement: Placement) -> dict[str, list[str]]:
    """By kind: a name for each of the placement's loads, lines, service transformers or points."""
    uncertainty, layout, names = placement.uncertainty, placement.layout, {}
    loads = [load_port(placement.feeder, load) for load in placement.loads]
    exponent = _digest(uncertainty.load_exponent, uncertainty.load_exponent_sigma)
    live = (layout.from_nodes != GROUND) | (layout.to_nodes != GROUND)
    impedances = _sizes(layout.impedances * live[:, None])
    lines = [
        line.name + _digest(uncertainty.line_error, size)
        for line, size in zip(layout.lines, impedances, strict=True)
    ]
    units = [
        unit.name + _digest(uncertainty.transformer_error, *_sizes(unit.admittance[None]))
        for unit in layout.service_transformers
    ]
    for part in "pq":
        names[f"k{part}"] = [f"k{part} {port.bus} {port.phase}{exponent}" for port in loads]
    for part in "rx":
        names[part] = [f"{part} {line}" for line in lines]
        names[f"{part}t"] = [f"{part}t {unit}" for unit in units]
    for kind, key in (("bias", "u_bias_pu"), ("angle", "theta_bias_deg"), ("gain", "power_gain")):
        points = zip(
            placement.points, placement.point_devices, placement.sensor_figure(key), strict=True
        )
        names[kind] = [
            f"{kind} {port.bus} {port.phase}{_digest(device.id, device.line, float(sigma))}"
            for port, device, sigma in points
        ]
    return names


@lru_cache(maxsize=8)
def conductor_types(placement: Placement) -> tuple[list[str], IndexArray]:
    """A name for each type, and each line's type. Its lines' matrices differ only by length."""
    impedances = placement.layout.impedances
    lengths = abs(impedances).sum(axis=(1, 2), keepdims=True)
    line_error = placement.uncertainty.line_error
    shapes = [_digest(line_error, x) for x in _sizes(impedances / np.maximum(lengths, 1e-300))]
    names, types = np.unique(shapes, return_inverse=True)
    return names.tolist(), types


def _sizes(matrices: ComplexArray) -> list[str]:
    # Rounded, so that another machine's last digits do not pass for a change.
    sums = (part.sum(axis=(1, 2)).tolist() for part in (abs(matrices), matrices.real))
    return [f"{size:.5g} {real:.5g}" for size, real in zip(*sums, strict=True)]


def _digest(*facts: float | str | None) -> str:
    return f"{DIGEST_MARK}{zlib.crc32(repr(list(facts)).encode()):08x}"
