"""What the inverters read as the cycle began."""

from dataclasses import dataclass

import numpy as np

from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.probing.design.monitored import MonitoredQuantities
from orchestrator.probing.situation import Situation

WITNESSES = 2
"""It takes this many devices to narrow any range, so that one faulty sensor cannot."""


@dataclass(frozen=True)
class LiveVoltages:
    """An entry for each phase of each inverter that reported its voltages."""

    ports: IndexArray
    u_pu: RealArray
    bias_pu: RealArray
    ids: tuple[str, ...]

    @classmethod
    def of(cls, situation: Situation, monitored: MonitoredQuantities) -> "LiveVoltages":
        campaign = situation.campaign
        read = [
            (inverter, monitored.row_of[inverter.bus, phase], u_pu)
            for inverter in campaign.inverters
            if (now := situation.capabilities.get(inverter.id))
            for phase, u_pu in zip(campaign.phases_of(inverter), now.u_pu, strict=False)
            if np.isfinite(u_pu)
        ]
        usual_pu = campaign.uncertainty.u_bias_pu
        return cls(
            np.array([row for _, row, _ in read], dtype=np.intp),
            np.array([u_pu for _, _, u_pu in read]),
            np.array([usual_pu if x.u_bias_pu is None else x.u_bias_pu for x, _, _ in read]),
            tuple(inverter.id for inverter, _, _ in read),
        )

    @property
    def corroborated(self) -> bool:
        return len(set(self.ids)) >= WITNESSES
