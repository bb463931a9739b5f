"""Campaigns with every imperfection on."""

from orchestrator import load_campaign
from orchestrator.campaign.sections.uncertainty import Uncertainty
from orchestrator.grid.importers import read_feeder
from tests.support import SHARED

FEEDERS = {  # the shared case that lends its placement, and the feeder with its controls active
    "33-bus": ("bw33-phasor-field", "matpower/case33bw.m"),
    "IEEE 34": ("ieee34-phasor-pmu", "ieee34/ieee34Mod1.dss"),
    "IEEE 123": ("ieee123-phasor-pmu", "ieee123/IEEE123Master.dss"),
}
GRADES = {
    "pmu": Uncertainty(load_prior=0.3, u_noise_pu=1e-5, theta_noise_deg=0.001, power_noise_kw=0.02),
    "default": Uncertainty(load_prior=0.3),
}


def imperfect_campaign(name, grade="pmu", **changes):
    case, feeder = FEEDERS[name]
    path = SHARED / "feeders" / feeder
    update = {"feeder": path, "grid": read_feeder(path), "uncertainty": GRADES[grade], **changes}
    return load_campaign(SHARED / "cases" / case / "campaign.yaml").model_copy(update=update)
