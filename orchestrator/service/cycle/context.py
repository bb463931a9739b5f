"""What all the cycles of one feeder work with."""

from dataclasses import dataclass
from datetime import datetime

from orchestrator.campaign.model import Campaign
from orchestrator.logs import Logger
from orchestrator.protocol.clock import WallClock
from orchestrator.service.agents.channel import Channel
from orchestrator.service.agents.roster import Roster
from orchestrator.service.numerics import Numerics
from orchestrator.service.report import utc
from orchestrator.service.reporting.events import EventHub
from orchestrator.service.runner.feeder_state import StateSource
from orchestrator.service.runner.schedule import Schedule
from orchestrator.service.store.ledger import Ledger


@dataclass(frozen=True)
class Context:
    """The campaign, connections, store and clock that all cycles of one feeder share."""

    campaign: Campaign
    schedule: Schedule
    channel: Channel
    roster: Roster
    state: StateSource
    ledger: Ledger
    numerics: Numerics
    events: EventHub
    clock: WallClock
    log: Logger

    def now(self) -> datetime:
        return utc(self.clock())
