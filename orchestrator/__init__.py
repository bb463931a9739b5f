"""Learn a feeder's unmetered loads by probing it with smart inverters.

The names in `__all__` are the public API. They load on first use, so that an agent on a small
gateway never pays for the numerical stack. Editors and type checkers read the imports instead.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from orchestrator.campaign.loader import load_campaign as load_campaign
    from orchestrator.campaign.model import Campaign as Campaign
    from orchestrator.campaign.readings.reading import Reading as Reading
    from orchestrator.campaign.readings.table import read_readings as read_readings
    from orchestrator.campaign.state import FeederState as FeederState
    from orchestrator.errors import GridprobeError as GridprobeError
    from orchestrator.errors import InputError as InputError
    from orchestrator.probing.assessment.check import check as check
    from orchestrator.probing.assessment.report import CheckReport as CheckReport
    from orchestrator.probing.backtest import BacktestCycle as BacktestCycle
    from orchestrator.probing.backtest import backtest as backtest
    from orchestrator.probing.capability import Capability as Capability
    from orchestrator.probing.design.plan import Plan as Plan
    from orchestrator.probing.dispatch.period import Period as Period
    from orchestrator.probing.dispatch.period import look_ahead as look_ahead
    from orchestrator.probing.dispatch.results import Envelope as Envelope
    from orchestrator.probing.dispatch.results import Guidance as Guidance
    from orchestrator.probing.dispatch.results import Outlook as Outlook
    from orchestrator.probing.dispatch.results import WhatIf as WhatIf
    from orchestrator.probing.estimation.calibration import Calibration as Calibration
    from orchestrator.probing.estimation.estimator import estimate as estimate
    from orchestrator.probing.estimation.results import BusLoad as BusLoad
    from orchestrator.probing.estimation.results import Estimate as Estimate
    from orchestrator.probing.estimation.results import Finding as Finding
    from orchestrator.probing.estimation.results import Voltage as Voltage
    from orchestrator.service.report import CycleReport as CycleReport
else:
    _NAMES_BY_MODULE = {
        "campaign.loader": ["load_campaign"],
        "campaign.model": ["Campaign"],
        "campaign.readings.reading": ["Reading"],
        "campaign.readings.table": ["read_readings"],
        "campaign.state": ["FeederState"],
        "errors": ["GridprobeError", "InputError"],
        "probing.assessment.check": ["check"],
        "probing.assessment.report": ["CheckReport"],
        "probing.backtest": ["BacktestCycle", "backtest"],
        "probing.capability": ["Capability"],
        "probing.design.plan": ["Plan"],
        "probing.dispatch.period": ["Period", "look_ahead"],
        "probing.dispatch.results": ["Envelope", "Guidance", "Outlook", "WhatIf"],
        "probing.estimation.calibration": ["Calibration"],
        "probing.estimation.estimator": ["estimate"],
        "probing.estimation.results": ["BusLoad", "Estimate", "Finding", "Voltage"],
        "service.report": ["CycleReport"],
    }
    _MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}
    __all__ = sorted(_MODULE_OF)

    def __getattr__(name):
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)

    def __dir__():
        return __all__
