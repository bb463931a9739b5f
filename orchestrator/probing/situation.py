"""A campaign as it stands when a cycle is planned."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Meter
from orchestrator.campaign.state import FeederState
from orchestrator.errors import InputError
from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.capability import Capability, assumed_capability
from orchestrator.probing.estimation.calibration import LONG_AGO, Calibration
from orchestrator.probing.identifiability.graph import NodeGraph, node_graph
from orchestrator.probing.learning.habits import LoadBuses, habits_at
from orchestrator.probing.learning.knowledge import Knowledge
from orchestrator.probing.placement import Placement
from orchestrator.probing.present import in_state, resolved


@dataclass(frozen=True)
class Situation:
    campaign: Campaign  # on the feeder as it is switched now, with absent devices still listed
    absent: frozenset[str]
    capabilities: Mapping[str, Capability]  # of the inverters that are present and may move
    state: FeederState
    knowledge: Knowledge

    @classmethod
    def of(
        cls,
        campaign: Campaign,
        capabilities: Mapping[str, Capability] | None = None,
        present: Collection[str] | None = None,
        state: FeederState | None = None,
        calibration: Calibration | None = None,
        at: datetime | None = None,
    ) -> "Situation":
        """`at` is the time of the cycle; by default, now."""
        ids = {device.id for device in campaign.devices}
        if strangers := sorted({*(present or ()), *(capabilities or ())} - ids):
            raise InputError(
                f"Campaign {campaign.name} has no device {', '.join(strangers)}. "
                "Give only ids from its meters and inverters."
            )
        absent = frozenset(() if present is None else ids - set(present))
        if capabilities is None:
            capabilities = {each.id: assumed_capability(each) for each in campaign.inverters}
        usable = {id_ for id_, now in capabilities.items() if now.is_sound} - absent
        at = at or (datetime.now(UTC) if calibration else LONG_AGO)  # no hour is special until then
        return cls(
            campaign=in_state(campaign, state),
            absent=absent,
            capabilities={id_: now for id_, now in capabilities.items() if id_ in usable},
            state=resolved(state, campaign.grid) if state else FeederState(),
            knowledge=Knowledge.of(campaign, calibration, at),
        )

    def at_nominal(self, outputs_kva: Mapping[str, complex]) -> "Situation":
        """With these inverters' nominal outputs, by id, in place of what was reported."""
        held = {
            id_: Capability(kva=abs(output), p_kw=output.real, q_kvar=output.imag)
            for id_, output in outputs_kva.items()
        }
        return replace(self, capabilities={**self.capabilities, **held})

    @property
    def present(self) -> list[Meter]:
        return [device for device in self.campaign.devices if device.id not in self.absent]

    @cached_property
    def placement(self) -> Placement:
        return Placement.of(self.campaign, self.absent)

    @cached_property
    def graph(self) -> NodeGraph:
        """The theorems count only devices that know their node's whole injection."""
        campaign, loaded = self.campaign, {load.bus for load in self.campaign.grid.loads}
        nodes = campaign.grid.phase_nodes
        reads_angle = {
            nodes[device.bus][phase]: campaign.reads_angle(device)
            for device in self.present
            if device.reads_net or (device.reads == "output" and device.bus not in loaded)
            for phase in campaign.phases_of(device)
        }
        absent = (inverter for inverter in campaign.inverters if inverter.id in self.absent)
        unheard = {nodes[x.bus][phase] for x in absent for phase in campaign.phases_of(x)}
        return node_graph(self.placement.layout, reads_angle, unheard)

    @cached_property
    def file_level(self) -> float:
        """The load that is expected, over the feeder file's."""
        buses, knowledge = LoadBuses.of(self.campaign), self.knowledge
        usual_kw = habits_at(buses, knowledge, knowledge.level_at(knowledge.at_s), {}).usual_kw
        return float(usual_kw.sum() / max(buses.filed_kw.sum(), 1e-9))

    @cached_property
    def nominal_kva(self) -> ComplexArray:
        """Each inverter's output with no probe; zero where it is not known."""
        known = {id_: complex(now.p_kw, now.q_kvar) for id_, now in self.capabilities.items()}
        return np.array([known.get(each.id, 0) for each in self.campaign.inverters], dtype=complex)

    @cached_property
    def shares(self) -> RealArray:
        """How each inverter's output (a row) splits over its own points, and its site meter's."""
        placement = self.placement
        shares = np.zeros((len(self.campaign.inverters), len(placement.points)))
        for row, inverter in enumerate(self.campaign.inverters):
            phases = self.campaign.phases_of(inverter)
            for point, port in enumerate(placement.points):
                device = placement.point_devices[point]
                here = port.bus == inverter.bus and port.phase in phases
                heard_net = device.reads_net and device.id not in placement.silent
                shares[row, point] = (here and (device.id == inverter.id or heard_net)) / len(
                    phases
                )
        return shares
