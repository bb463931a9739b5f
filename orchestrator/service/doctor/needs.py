"""Upper bounds on the sizes of a campaign's messages."""

from pydantic import BaseModel

from orchestrator.campaign.model import Campaign
from orchestrator.probing.dispatch.constraints import MOST_BREACHES
from orchestrator.probing.dispatch.results import Breach, CsipAusLimits, Envelope, Limit, MeanLoad
from orchestrator.probing.estimation.results import BusLoad, PhaseLoad
from orchestrator.protocol import messages
from orchestrator.service.cycle import participants

VALUE_BYTES = 24  # a double in full, with its separators
HEADING_BYTES = 2500  # the cycle's times and status, the totals, and the envelopes' summary


def report_bytes(campaign: Campaign) -> int:
    """As if every load were unmetered, and limits bound both ends of every envelope."""
    loads = campaign.grid.loads
    bus_bytes = _object_bytes(BusLoad) + _object_bytes(MeanLoad)
    envelope_bytes = sum(_object_bytes(x) for x in (Envelope, Limit, Limit, CsipAusLimits))
    return (
        HEADING_BYTES
        + sum(bus_bytes + 2 * len(bus) for bus in {load.bus for load in loads})
        + len(loads) * _object_bytes(PhaseLoad)
        + len(campaign.inverters) * envelope_bytes
        + MOST_BREACHES * _object_bytes(Breach)
    )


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
