"""The settings of OpenDSS's regulator controls."""

from dataclasses import dataclass

from orchestrator.grid.feeder import GROUND
from orchestrator.grid.importers.opendss.elements import Elements
from orchestrator.grid.relay import Relay


@dataclass(frozen=True)
class RelaySettings:
    """One RegControl, in primary volts and ohms."""

    phase: int  # counted from 0
    bus: str  # the one that it senses, if it names any
    target_v: float
    bandwidth_v: float
    compensator_ohm: complex

    @classmethod
    def of_active_control(cls, elements: Elements) -> "RelaySettings | None":
        """None for a control that does more than hold one phase of its tapped winding in a band."""
        value = elements.property
        if (
            value("winding") != value("tapwinding")
            or not value("ptphase").isdigit()
            or any(value(mode).startswith(("y", "t")) for mode in ("reversible", "cogen"))
            or float(value("ldc_z"))
            or not all(float(value(key)) > 0 for key in ("vreg", "band", "ptratio", "ctprim"))
        ):
            return None
        bus = value("bus")
        ratio = float(value("remoteptratio" if bus else "ptratio"))
        compensator_v = 0j if bus else complex(float(value("r")), float(value("x")))
        return cls(
            phase=int(value("ptphase")) - 1,
            bus=bus,
            target_v=ratio * float(value("vreg")),
            bandwidth_v=ratio * float(value("band")),
            compensator_ohm=ratio * compensator_v / float(value("ctprim")),
        )

    def on_active_winding(self, elements: Elements, nodes: list[int]) -> Relay | None:
        """None if it senses another bus, or a delta winding of three phases."""
        phases, node = len(nodes) - 1, elements.draft.nodes[nodes[self.phase % len(nodes)]]
        if (
            self.phase >= phases
            or self.bus not in ("", node.bus, f"{node.bus}.{elements.numbers[nodes[self.phase]]}")
            or (phases > 1 and elements.engine.Transformers.IsDelta())
            or GROUND in nodes[:-1]
            or not node.base_kv
        ):
            return None
        base_v = 1e3 * node.base_kv
        return Relay(
            across=(self.phase,) if nodes[-1] == GROUND else (self.phase, phases),
            target_pu=self.target_v / base_v,
            bandwidth_pu=self.bandwidth_v / base_v,
            compensator=self.compensator_ohm / (base_v * node.base_kv),
        )
