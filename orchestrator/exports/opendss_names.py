"""Names and powers as OpenDSS commands take them."""

import re

from orchestrator.exports.operating_point import Draw

_CONSTANT_POWER = "model=1 status=fixed vminpu=0.1 vmaxpu=2"


class Names:
    """Hands out distinct names that can only be read as names, never as commands."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, wanted: str) -> str:
        name = stem = re.sub(r"[^a-z0-9_-]+", "_", wanted.lower())
        number = 1
        while name in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._taken.add(name)
        return name


def new_draw(draw: Draw, name: str, connection: str) -> str:
    if draw.inverter:
        output = f"kw={-draw.kva.real:.9g} kvar={-draw.kva.imag:.9g}"
        return f"New Generator.{name} {connection} {output} {_CONSTANT_POWER}"
    power = f"kw={draw.kva.real:.9g} kvar={draw.kva.imag:.9g}"
    return f"New Load.{name} {connection} {power} {_CONSTANT_POWER} vlowpu=0.05"
