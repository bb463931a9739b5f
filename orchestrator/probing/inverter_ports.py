"""Where on the feeder an inverter's output goes."""

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Inverter
from orchestrator.grid.ports import Port, device_ports


def inverter_ports(campaign: Campaign, inverter: Inverter) -> list[Port]:
    """One for each of its phases; on two phases of three wires, one between them."""
    feeder, phases = campaign.grid, campaign.phases_of(inverter)
    if inverter.bus in feeder.three_wire_buses and len(phases) == 2:
        first, second = (feeder.phase_nodes[inverter.bus][phase] for phase in phases)
        return [Port(inverter.bus, "".join(phases), {first: 1, second: -1}, between_phases=True)]
    return [port for port in device_ports(feeder, inverter.bus) if port.phase in phases]
