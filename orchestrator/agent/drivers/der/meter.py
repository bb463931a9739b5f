"""The measuring half of a driver, which is all that a meter has."""

from collections.abc import Mapping, Sequence
from typing import Any

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.der.metering import Metering
from orchestrator.errors import InputError
from orchestrator.protocol.messages import PhaseValues

HEADINGS = {"net": "Net injection from", "output": "Own output from", "line": "Line flow from"}


class DerMeter:
    """The driver of a meter, over any protocol that gives named points."""

    def __init__(self, reported: Metering, facts: Mapping[str, str]) -> None:
        """`reported` is what goes to the service. `facts` are shown at commissioning."""
        self._reported = reported
        self._facts = facts

    async def measure(self) -> list[PhaseValues]:
        return self._reported.by_phase(await self._reported.read())

    async def resolution(self) -> tuple[float | None, float | None]:
        return self._reported.resolution(await self._reported.read())

    async def describe(self) -> dict[str, str]:
        return {**self._facts, HEADINGS[self._reported.settings.reads]: str(self._reported)}

    def corrections(self, *, p_reversed: bool, q_reversed: bool) -> dict[str, Any]:
        metering = self._reported
        if metering.settings.meter is None:
            return {"quirks": {"reactive_reversed": metering.q_sign > 0}} if q_reversed else {}
        same, opposite = metering.settings.flows
        return {
            "meter": {
                "positive": same if (metering.p_sign > 0) != p_reversed else opposite,
                "reactive_positive": same if (metering.q_sign > 0) != q_reversed else opposite,
            }
        }


async def choose_meter(meters: Sequence[tuple[str, Metering]], number: int | None) -> Metering:
    """The only one, or the one that the user chose. Each comes with a label."""
    if (number is not None or len(meters) == 1) and (number or 1) <= len(meters):
        return meters[(number or 1) - 1][1]
    lines = []
    for count, (label, metering) in enumerate(meters, start=1):
        try:
            now = f"{metering.total(await metering.read()).p_kw * metering.p_sign:g} kW now"
        except DeviceError:
            now = "no reading now"
        lines.append(f"  {count}: " + ", ".join(filter(None, (label, metering.layout.title, now))))
    raise InputError(
        f"{meters[0][1].points.name} has these meters. Give the one that the campaign means as "
        "`number` under `meter`:",
        *lines,
    )
