"""Small campaigns for the simulator's tests."""

from functools import cache

from orchestrator.campaign.loader import load_campaign
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.campaign.sections.uncertainty import Uncertainty
from tests.support import CONFIGS

EXACT = Uncertainty(**dict.fromkeys(Uncertainty.model_fields.keys() - {"load_model"}, 0))


@cache
def _example(name):
    return load_campaign(CONFIGS / f"{name}.yaml")


def example(name="baran-wu-33", **changes):
    return _example(name).model_copy(update=changes)


def only(**terms):
    """An uncertainty with every other term switched off."""
    return EXACT.model_copy(update=terms)


def trio(**changes):
    """A battery, a PV inverter and the head meter on the 33-bus feeder, with exact sensors."""
    return example(
        **{
            "inverters": (
                Inverter(id="bat", bus="6", kind="battery", kva=100),
                Inverter(id="pv", bus="24", kind="pv", kva=100),
            ),
            "meters": (Meter(id="head", bus="1"),),
            "uncertainty": EXACT,
            **changes,
        }
    )
