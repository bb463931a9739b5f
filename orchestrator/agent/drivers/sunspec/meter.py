"""The measuring half of the driver, which is all that a meter has."""

from typing import Any

from orchestrator.agent.drivers.sunspec.metering import Metering
from orchestrator.protocol.messages import PhaseValues

_FLOWS = {1: "export", -1: "import"}


class SunSpecMeter:
    def __init__(self, net: Metering) -> None:
        self._net = net

    async def measure(self) -> list[PhaseValues]:
        return await self._net.by_phase()

    async def describe(self) -> dict[str, str]:
        return {"Net injection from": f"model {self._net.model} of {self._net.unit.name}"}

    def corrections(self, *, p_reversed: bool, q_reversed: bool) -> dict[str, Any]:
        net = self._net
        if net.settings.meter is None:
            return {"quirks": {"reactive_reversed": net.q_sign > 0}} if q_reversed else {}
        return {
            "meter": {
                "positive": _FLOWS[-net.p_sign if p_reversed else net.p_sign],
                "reactive_positive": _FLOWS[-net.q_sign if q_reversed else net.q_sign],
            }
        }
