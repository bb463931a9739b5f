"""Upper bounds on the sizes of a campaign's messages."""

from pydantic import BaseModel

from orchestrator.campaign.model import Campaign
from orchestrator.probing.estimation.results import BusLoad, PhaseLoad
from orchestrator.protocol import messages
from orchestrator.service.cycle import participants

VALUE_BYTES = 24  # a double in full, with its separators
ENVELOPE_BYTES = 1000


def report_bytes(campaign: Campaign) -> int:
    """As if every load were unmetered."""
    loads = campaign.grid.loads
    buses = sum(_object_bytes(BusLoad) + len(bus) for bus in {load.bus for load in loads})
    return ENVELOPE_BYTES + buses + len(loads) * _object_bytes(PhaseLoad)


def result_bytes(campaign: Campaign) -> int:
    """An agent's result, which is the largest message between it and the service."""
    phases = max(len(campaign.grid.phase_nodes[device.bus]) for device in campaign.devices)
    slot_bytes = _object_bytes(messages.Step) + _object_bytes(messages.Sample)
    slot_bytes += phases * _object_bytes(messages.PhaseValues)
    return _object_bytes(messages.Result) + _most_slots(campaign) * slot_bytes


def _most_slots(campaign: Campaign) -> int:
    if isinstance(campaign.slots, int):
        return campaign.slots
    probe_s = participants.fitted_to_lead(campaign).limits.interval_s
    return min(messages.MAX_SLOTS, max(1, int(probe_s / campaign.slot_s)))


def _object_bytes(model: type[BaseModel]) -> int:
    return sum(len(name) + len('"":') + VALUE_BYTES for name in model.model_fields)
