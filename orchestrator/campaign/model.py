"""A campaign: one feeder, its devices, and how to probe it."""

from pathlib import Path
from typing import Literal

from pydantic import Field, InstanceOf, NonNegativeFloat, PositiveFloat, PositiveInt

from orchestrator.campaign.meter_history.settings import MeterData
from orchestrator.campaign.sections.devices import Identifier, Inverter, Meter
from orchestrator.campaign.sections.envelope_rules import EnvelopeRules
from orchestrator.campaign.sections.limits import Limits
from orchestrator.campaign.sections.operation import Operation
from orchestrator.campaign.sections.uncertainty import Learning, Uncertainty
from orchestrator.grid.feeder import Feeder


class CampaignFile(Operation):
    """The keys of a campaign's YAML file."""

    name: Identifier
    feeder: Path
    """OpenDSS, MATPOWER .m, pandapower .json or a line table; relative to the campaign file."""
    base_kv: PositiveFloat | None = None
    """Line-to-line voltage; only for a line table."""
    accept_disagreements: tuple[str, ...] = ()
    """Elements at which the model may differ from the feeder file's own engine; or `all`."""
    data: Literal["phasor", "magnitude"] = "phasor"
    slots: PositiveInt | Literal["auto"] = "auto"
    slot_s: PositiveFloat = 1.0
    strict: bool = False
    """Skip a cycle whose loads the readings alone cannot identify."""
    meters: tuple[Meter, ...] = ()
    inverters: tuple[Inverter, ...] = ()
    device_table: Path | None = None
    """A CSV or xlsx table of more meters and inverters; relative to the campaign file."""
    meter_history: Path | None = None
    """Customers' past consumption: a file, or a folder that grows; relative to the campaign."""
    meter_delay_h: NonNegativeFloat = 24.0
    """A backtest sees a meter interval only this long after its end."""
    meter_data: MeterData = MeterData()
    uncertainty: Uncertainty = Uncertainty()
    limits: Limits = Limits()
    envelopes: EnvelopeRules = EnvelopeRules()
    learning: Learning = Learning()

    @property
    def devices(self) -> tuple[Meter, ...]:
        return self.inverters + self.meters

    def reads_angle(self, device: Meter) -> bool:
        return self.data == "phasor" if device.has_angle is None else device.has_angle


class Campaign(CampaignFile):
    """A checked campaign with its feeder read. Bus names are spelled as in `grid`."""

    grid: InstanceOf[Feeder] = Field(exclude=True, repr=False)

    def phases_of(self, device: Meter) -> tuple[str, ...]:
        """The phases that a device reads, and that an inverter shares its output between."""
        return tuple(sorted(device.phases)) or tuple(self.grid.phase_nodes[device.bus])
