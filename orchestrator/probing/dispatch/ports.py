"""The ports through which loads and inverters act on a feeder, and what is monitored there."""

from itertools import chain
from weakref import WeakKeyDictionary

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.grid.feeder import GROUND
from orchestrator.grid.network import Layout
from orchestrator.grid.ports import load_port
from orchestrator.grid.powerflow import Connections
from orchestrator.grid.sensitivity import Parameters
from orchestrator.probing.design.monitored import MonitoredQuantities
from orchestrator.probing.inverter_ports import inverter_ports
from orchestrator.probing.placement import Placement


class FeederPorts:
    """The loads' ports, and then the inverters'. Nothing here changes from cycle to cycle."""

    def __init__(self, campaign: Campaign, layout: Layout) -> None:
        feeder = campaign.grid
        owned = [inverter_ports(campaign, inverter) for inverter in campaign.inverters]
        ports = [*(load_port(feeder, load) for load in feeder.loads), *chain(*owned)]
        self.connections = Connections(layout, ports)
        self.parameters = Parameters(self.connections, with_lines=True)
        controlled = [x.nodes for x in layout.regulators] + [x.nodes for x in layout.capacitors]
        nodes = np.concatenate([self.connections.weights.indices, *controlled])
        self.skeleton = self.parameters.skeleton(nodes[nodes != GROUND].astype(np.intp))
        self.monitored = MonitoredQuantities(layout)
        counts = np.array([len(each) for each in owned], dtype=np.intp)
        shares = np.repeat(np.diag(1 / counts), counts, axis=0)
        self.into_ports = np.vstack([np.zeros((len(feeder.loads), len(owned))), shares])
        """Takes the inverters' outputs to the power into each port."""

    @classmethod
    def of(cls, campaign: Campaign) -> "FeederPorts":
        """Kept for as long as the campaign's placement is."""
        placement = Placement.of(campaign)
        if placement not in _KEPT:
            _KEPT[placement] = cls(campaign, placement.layout)
        return _KEPT[placement]


_KEPT: WeakKeyDictionary[Placement, FeederPorts] = WeakKeyDictionary()
