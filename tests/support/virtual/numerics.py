"""Stands in for planning and estimation, where a test is about everything else."""

import asyncio
from itertools import count

from orchestrator.probing.assessment.report import Accuracy, Certificate, CheckReport
from orchestrator.probing.design.plan import Plan, Schedule, Setpoint
from orchestrator.probing.dispatch.results import Guidance
from orchestrator.probing.estimation.results import BusLoad, Estimate, Power
from orchestrator.protocol.clock import monotonic
from orchestrator.service.numerics import Numerics

POWER = {"p_kw": 10.0, "q_kvar": 5.0, "p_sigma_kw": 1.0, "q_sigma_kvar": 1.0, "data_share": 0.5}


class QuickNumerics(Numerics):
    """Each plan has a reactive power of its own, by which a device's steps can be traced to it."""

    def __init__(self, *, check_s=0.1, estimate_s=0.3, least_devices=2):
        self.check_s = check_s
        self.estimate_s = estimate_s
        self.least_devices = least_devices
        self.busy_until_s = 0.0
        self.load_count = 1
        self.calibrations_used = set()
        self._marks = count(1)

    async def warm_up(self):
        pass

    async def check(self, campaign, capabilities, *, present, state, calibration, seed, plan=None):
        self.calibrations_used.add(calibration)
        await asyncio.sleep(self.check_s)
        runnable = len(present) >= self.least_devices
        return CheckReport.model_construct(
            identifiable=runnable,
            runnable=runnable,
            summary="enough devices" if runnable else "too few devices",
            theorem=Certificate.model_construct(holds=runnable, min_slots=None),
            accuracy=Accuracy(prior_kw=3, unprobed_kw=2, probed_kw=1, probing_helps=True),
            plan=plan or self._plan(campaign, capabilities),
        )

    async def estimate(self, campaign, report, calibration):
        self.busy_until_s = max(self.busy_until_s, monotonic() + self.estimate_s)
        await asyncio.sleep(self.estimate_s)
        power = POWER | {"p_kw": float(len(report.readings))}
        load = BusLoad(bus="far", support="both", phases=(), **power)
        more = [load.model_copy(update={"bus": f"far-{n}"}) for n in range(1, self.load_count)]
        learned = f"learned in {report.cycle_id}".encode()
        return Estimate(good=True, loads=(load, *more), total=Power(**power)), learned

    async def guide(self, campaign, report, last_estimate, calibration):
        return Guidance()

    def _plan(self, campaign, capabilities):
        mark = next(self._marks) / 1024
        setpoints = tuple(Setpoint(p_kw=slot, q_kvar=mark) for slot in range(campaign.slots))
        nominal = Setpoint(p_kw=0, q_kvar=0)
        schedules = tuple(
            Schedule(id=x.id, bus=x.bus, nominal=nominal, setpoints=setpoints, curtailed_kwh=0)
            for x in campaign.inverters
            if x.id in capabilities
        )
        return Plan(
            slots=campaign.slots,
            slot_s=campaign.slot_s,
            schedules=schedules,
            left_as_meters={},
        )
