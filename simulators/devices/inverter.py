"""A PV or battery inverter: what it puts out, given what it was told and what it can."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.messages import Capability, Setpoint

DEFAULT_STORAGE_H = 2.0


@dataclass(frozen=True)
class Command:
    """A setpoint or a limit. None leaves a part as it is at nominal."""

    p_kw: float | None = None
    q_kvar: float | None = None
    limit_kw: float | None = None

    @property
    def parts(self) -> int:
        return sum(part is not None for part in (self.p_kw, self.q_kvar, self.limit_kw))


NOMINAL = Command()


class SimulatedInverter:
    """An inverter whose output ramps to each new command, within its rating and its source."""

    def __init__(self, device: Inverter, nominal_kva: Callable[[Inverter], complex]) -> None:
        self.device = device
        self.command = NOMINAL
        self.responses_s = [device.response_s]
        """The longest of these is how long a ramp takes."""
        self.shades: list[float] = []
        """The share of the sunlight that each cloud over it takes."""
        self.capacity_kwh = device.kwh or DEFAULT_STORAGE_H * device.kva
        self._nominal_kva = nominal_kva
        self._stored_kwh = self.capacity_kwh / 2
        self._commanded_s = monotonic()
        self._ramp_from_kva: complex | None = None

    @property
    def response_s(self) -> float:
        return max(self.responses_s)

    def obey(self, command: Command) -> None:
        if command == self.command:
            return  # a setpoint that is repeated does not start its ramp again
        output_kva = self.output_kva()
        self._stored_kwh = self.state_of_charge() * self.capacity_kwh
        self._ramp_from_kva, self._commanded_s, self.command = output_kva, monotonic(), command

    def output_kva(self) -> complex:
        elapsed_s, response_s = monotonic() - self._commanded_s, self.response_s
        if self._ramp_from_kva is None or elapsed_s >= response_s:
            return self.target_kva()
        share = elapsed_s / response_s
        return share * self.target_kva() + (1 - share) * self._ramp_from_kva

    def target_kva(self) -> complex:
        """Active power has priority on the circle of the rating."""
        low_kw, high_kw = self._active_range_kw()
        p_kw = max(low_kw, min(self._asked_kw(), high_kw))
        headroom_kvar = math.sqrt(max(self.device.kva**2 - p_kw**2, 0))
        return complex(p_kw, max(-headroom_kvar, min(self.command.q_kvar or 0.0, headroom_kvar)))

    def state_of_charge(self) -> float:
        p_kw = max(-self.device.kva, min(self._asked_kw(), self.device.kva))
        drawn_kwh = p_kw * (monotonic() - self._commanded_s) / 3600
        return max(0.0, min((self._stored_kwh - drawn_kwh) / self.capacity_kwh, 1.0))

    def capability(self) -> Capability:
        kva, (low_kw, high_kw) = self.device.kva, self._active_range_kw()
        return Capability(
            kva=kva,
            p_min_kw=low_kw,
            p_max_kw=high_kw,
            q_min_kvar=-kva,
            q_max_kvar=kva,
            nominal=Setpoint(p_kw=self._free_kw(), q_kvar=0),
            state_of_charge=self.state_of_charge() if self.device.kind == "battery" else None,
        )

    def _free_kw(self) -> float:
        return self._nominal_kva(self.device).real * math.prod(1 - shade for shade in self.shades)

    def _asked_kw(self) -> float:
        p_kw, limit_kw = self.command.p_kw, self.command.limit_kw
        p_kw = self._free_kw() if p_kw is None else p_kw
        return p_kw if limit_kw is None else min(p_kw, limit_kw)

    def _active_range_kw(self) -> tuple[float, float]:
        if self.device.kind == "pv":
            return 0.0, self._free_kw()
        charge, kva = self.state_of_charge(), self.device.kva
        return -kva if charge < 1 else 0.0, kva if charge > 0 else 0.0
