"""Learn a feeder's unmetered loads by probing it with smart inverters.

The names in `__all__` are the public API. They load on first use, so that an agent on a small
gateway never pays for the numerical stack.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

_HOMES = {
    "GridprobeError": "orchestrator.errors",
    "InputError": "orchestrator.errors",
    "backtest": "orchestrator.probing.backtest",
    "check": "orchestrator.probing.assessment.check",
    "estimate": "orchestrator.probing.estimation.estimator",
    "load_campaign": "orchestrator.campaign.loader",
    "look_ahead": "orchestrator.probing.dispatch.period",
    "read_readings": "orchestrator.campaign.readings.table",
}
__all__ = [
    "GridprobeError",
    "InputError",
    "backtest",
    "check",
    "estimate",
    "load_campaign",
    "look_ahead",
    "read_readings",
]

if TYPE_CHECKING:
    from orchestrator.campaign.loader import load_campaign
    from orchestrator.campaign.readings.table import read_readings
    from orchestrator.errors import GridprobeError, InputError
    from orchestrator.probing.assessment.check import check
    from orchestrator.probing.backtest import backtest
    from orchestrator.probing.dispatch.period import look_ahead
    from orchestrator.probing.estimation.estimator import estimate
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)
