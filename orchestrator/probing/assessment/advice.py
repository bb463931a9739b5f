"""Where to add devices: to earn the certificate, and to cut the error most."""

from dataclasses import dataclass, replace

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Meter
from orchestrator.campaign.state import FeederState
from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.assessment.check import planned_outputs
from orchestrator.probing.design.planner import Planner
from orchestrator.probing.estimation.expected import expect
from orchestrator.probing.estimation.results import Result
from orchestrator.probing.identifiability.cover import fewest_devices
from orchestrator.probing.situation import Situation

SHORTLIST = 4
LARGE_JACOBIAN = 1e7  # entries; beyond it, only the best guess is worked out in full


class Cover(Result):
    """Buses where further devices make a theorem hold for `slots`."""

    slots: int
    buses: tuple[str, ...]
    at_least: int
    """No smaller set exists. Below the count of `buses` only when the time limit was reached."""


class Addition(Result):
    """A further meter, on top of those listed before it."""

    bus: str
    error_kw: float
    gain_kw: float


class Advice(Result):
    """An error is the root mean square sigma over the buses that are unmetered today."""

    certificate: Cover
    error_kw: float
    additions: tuple[Addition, ...]


def advise(
    campaign: Campaign,
    *,
    count: int = 3,
    time_limit_s: float = 20.0,
    state: FeederState | None = None,
) -> Advice:
    """New devices are meters with the campaign's `data` and `uncertainty`.

    The `count` additions are chosen one after another, at the probes that are planned today.
    """
    situation = Situation.of(campaign, state=state)
    planner = Planner(situation)
    plan = planner.plan(planner.design(seed=0))
    buses, at_least = fewest_devices(
        situation.graph,
        plan.slots,
        reads_angle=campaign.data == "phasor",
        time_limit_s=time_limit_s,
    )
    outputs_kva = planned_outputs(situation, plan)
    today = best = _Outlook.of(situation, outputs_kva)

    def error_kw(outlook: _Outlook) -> float:
        return float(np.sqrt(outlook.variance / max(2 * today.unmetered_count, 1)))

    additions: list[Addition] = []
    while len(additions) < count and best.variance > 0 and best.shortlist:
        before_kw = error_kw(best)
        tried = {
            bus: _Outlook.of(_with_meter(best.situation, bus), outputs_kva)
            for bus in best.shortlist
        }
        bus, best = min(tried.items(), key=lambda item: item[1].variance)
        after_kw = error_kw(best)
        additions.append(Addition(bus=bus, error_kw=after_kw, gain_kw=before_kw - after_kw))
    return Advice(
        certificate=Cover(slots=plan.slots, buses=buses, at_least=at_least),
        error_kw=error_kw(today),
        additions=tuple(additions),
    )


@dataclass(frozen=True)
class _Outlook:
    situation: Situation
    variance: float  # of all unmetered buses' p and q, in kW²
    unmetered_count: int
    shortlist: list[str]  # where a further meter looks best

    @classmethod
    def of(cls, situation: Situation, outputs_kva: ComplexArray) -> "_Outlook":
        expectation = expect(situation, outputs_kva)
        moved = expectation.errors()
        loads = expectation.by_bus(moved)
        if not loads:
            return cls(situation, 0.0, 0, [])
        to_ports = situation.placement.voltage_matrix
        relative = (to_ports @ moved.state) / (to_ports @ expectation.flow.state[:, :1])
        gains = _snapshot_gains(situation, loads, relative, len(outputs_kva))
        jacobian = expectation.linear.jacobian
        length = 1 if len(jacobian) * jacobian.width > LARGE_JACOBIAN else SHORTLIST
        ranked = sorted(gains, key=lambda bus: -gains[bus])[:length]
        # A meter at the head also reads the feeder's total power, which the guess leaves out.
        heads = sorted(situation.campaign.grid.source_buses.intersection(gains).difference(ranked))
        variance = sum(float((rows**2).sum()) for rows in loads.values())
        return cls(situation, variance, len(loads), ranked + heads)


def _snapshot_gains(
    situation: Situation, loads: dict[str, RealArray], voltages: ComplexArray, slots: int
) -> dict[str, float]:
    """The variance that each free bus's mean readings would remove: a guess at a meter's worth.

    `loads` and `voltages` are deviations after today's readings, the latter relative and by port.
    """
    campaign, uncertainty = situation.campaign, situation.campaign.uncertainty
    u_sigma = np.hypot(uncertainty.u_bias_pu, uncertainty.u_noise_pu / slots**0.5)
    theta_sigma = np.radians(uncertainty.theta_noise_deg) / slots**0.5
    stacked = np.vstack(list(loads.values()))
    taken = {device.bus for device in campaign.devices if device.reads_net}
    ports: dict[str, list[int]] = {}
    for row, port in enumerate(situation.placement.voltage_ports):
        if port.bus not in taken:
            ports.setdefault(port.bus, []).append(row)
    square = stacked.T @ stacked
    gains = {}
    for bus, rows in ports.items():
        parts = [(voltages[rows].real, u_sigma)]
        parts += [(voltages[rows].imag, theta_sigma)] * (campaign.data == "phasor")
        parts += [(loads[bus], uncertainty.power_noise_kw)] if bus in loads else []
        whitened = np.vstack([part / max(sigma, 1e-8) for part, sigma in parts])
        _, strengths, seen = np.linalg.svd(whitened, full_matrices=False)
        removed = strengths**2 / (1 + strengths**2)
        gains[bus] = float(removed @ (seen @ square * seen).sum(axis=1))
    return gains


def _with_meter(situation: Situation, bus: str) -> Situation:
    campaign = situation.campaign
    meters = (*campaign.meters, Meter(id=f"advised-{len(campaign.meters)}", bus=bus))
    return replace(situation, campaign=campaign.model_copy(update={"meters": meters}))
