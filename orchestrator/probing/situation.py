"""A campaign as it stands when a cycle is planned."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property

import numpy as np

from orchestrator.campaign.devices import Meter
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.state import FeederState
from orchestrator.errors import InputError
from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.capability import Capability, assumed_capability
from orchestrator.probing.estimation.calibration import Calibration, Evidence
from orchestrator.probing.estimation.learning import recall
from orchestrator.probing.estimation.unknowns import Beliefs
from orchestrator.probing.identifiability.graph import NodeGraph, node_graph
from orchestrator.probing.placement import Placement
from orchestrator.probing.present import in_state, resolved


@dataclass(frozen=True)
class Situation:
    campaign: Campaign  # on the feeder as it is switched now, with absent devices still listed
    absent: frozenset[str]
    capabilities: Mapping[str, Capability]  # of the inverters that are present and may move
    beliefs: Beliefs
    evidence: Evidence | None

    @classmethod
    def of(
        cls,
        campaign: Campaign,
        capabilities: Mapping[str, Capability] | None = None,
        present: Collection[str] | None = None,
        state: FeederState | None = None,
        calibration: Calibration | None = None,
    ) -> "Situation":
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
        return cls(
            campaign=in_state(campaign, state),
            absent=absent,
            capabilities={id_: now for id_, now in capabilities.items() if id_ in usable},
            beliefs=Beliefs(resolved(state, campaign.grid).forecast if state else {}),
            evidence=recall(campaign, calibration, datetime.now(UTC)),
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
        campaign = self.campaign
        return node_graph(
            self.placement.connections.layout,
            {device.bus: campaign.reads_angle(device) for device in self.present},
            unheard={inverter.bus for inverter in campaign.inverters if inverter.id in self.absent},
        )

    @cached_property
    def nominal_kva(self) -> ComplexArray:
        """Each inverter's output with no probe; zero where it is not known."""
        known = {id_: complex(now.p_kw, now.q_kvar) for id_, now in self.capabilities.items()}
        return np.array([known.get(each.id, 0) for each in self.campaign.inverters], dtype=complex)

    def shares(self, placement: Placement) -> RealArray:
        """How each inverter's output (a row) splits over the placement's points."""
        shares = np.zeros((len(self.campaign.inverters), len(placement.points)))
        for row, inverter in enumerate(self.campaign.inverters):
            phases = self.campaign.grid.phase_nodes[inverter.bus]
            points = [placement.point_index[inverter.bus, phase] for phase in phases]
            shares[row, points] = 1 / len(phases)
        return shares
