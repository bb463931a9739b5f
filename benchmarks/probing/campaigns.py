"""Campaigns with inverters placed at random on the public feeders."""

from functools import cache

from orchestrator.campaign.loader import with_grid
from orchestrator.campaign.model import CampaignFile
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.campaign.sections.uncertainty import Uncertainty
from orchestrator.grid.importers import read_feeder
from tests.support import SHARED

FOLDER = SHARED / "feeders"

# The file, the count of inverters, and an inverter's kVA on each phase.
FEEDERS = {
    "baran-wu-33": ("matpower/case33bw.m", 16, 100),
    "case69": ("matpower/case69.m", 24, 100),
    "cigre-mv": ("cigre/cigre_mv.json", 6, 500),
    "ieee13": ("ieee13/IEEE13Nodeckt.dss", 4, 100),
    "ieee34": ("ieee34/ieee34Mod1.dss", 14, 30),
    "ieee123": ("ieee123/IEEE123Master.dss", 32, 50),
    "epri-ckt5": ("epri_ckt5/Master_ckt5.dss", 40, 5),
    "ieee8500": ("ieee8500/Master.dss", 100, 5),
}
PMU_GRADE = {"u_noise_pu": 2e-5, "theta_noise_deg": 0.001, "power_noise_kw": 0.05}
SENSORS = {
    "default": Uncertainty(load_prior=0.3),
    "pmu": Uncertainty(load_prior=0.3, u_bias_pu=2e-4, line_error=0.05, **PMU_GRADE),
}

_read = cache(read_feeder)


def random_campaign(name, random, **settings):
    """Inverters on loaded buses, every third one PV, and a meter at the head."""
    file, count, kva = FEEDERS[name]
    feeder = _read(FOLDER / file)
    loaded = sorted({load.bus for load in feeder.loads} - feeder.source_buses)
    inverters = [
        Inverter(
            id=f"inv-{number}",
            bus=bus,
            kind="pv" if number % 3 == 2 else "battery",
            kva=kva * len(feeder.phase_nodes[bus]),
        )
        for number, bus in enumerate(random.choice(loaded, count, replace=False).tolist())
    ]
    head = Meter(id="head", bus=min(feeder.source_buses))
    settings = {"uncertainty": SENSORS["default"]} | settings
    file = CampaignFile(name=name, feeder=FOLDER / file, **settings)
    return with_grid(file, feeder, [head, *inverters])


def slots_of(plan):
    """A plan as the plant takes it."""
    return [
        {schedule.id: schedule.setpoints[slot].kva for schedule in plan.schedules}
        for slot in range(plan.slots)
    ]
