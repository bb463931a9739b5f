"""SunSpec inverters and meters, over Modbus TCP or RTU."""

from orchestrator.agent.drivers.plugin import DriverPlugin
from orchestrator.errors import needs_extra

with needs_extra("sunspec", "The SunSpec driver"):
    from orchestrator.agent.drivers.sunspec.connect import open_sunspec
    from orchestrator.agent.drivers.sunspec.settings import SunSpecSettings

PLUGIN = DriverPlugin(SunSpecSettings, open_sunspec)
