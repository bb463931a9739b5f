"""What a device reads of the true state: bias, gain, noise and a finite resolution."""

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.sections.devices import Meter
from orchestrator.grid.feeder import ComplexArray
from orchestrator.grid.ports import device_ports
from simulators.physics.circuit import Flow

DATA_SHEET_ERROR = 0.3
"""In a lifelike plant: the spread of the logarithm of a device's noise over its stated noise."""


class Sensor:
    """The instruments of one device, on each of its phases."""

    def __init__(
        self, campaign: Campaign, device: Meter, rng: np.random.Generator, *, lifelike: bool = False
    ) -> None:
        self.device = device
        self._rng = rng
        self._reads_angle = campaign.reads_angle(device)
        self.phases = list(campaign.phases_of(device))
        ports = [x for x in device_ports(campaign.grid, device.bus) if x.phase in self.phases]
        self._phase_nodes = [campaign.grid.phase_nodes[device.bus][x] for x in self.phases]
        self._nodes = sorted({node for port in ports for node in port.weights})
        self._weights = np.array([[x.weights.get(node, 0) for node in self._nodes] for x in ports])

        def sigma(term: str) -> float:
            own = getattr(device, term)
            return float(getattr(campaign.uncertainty, term) if own is None else own)

        noises = ("u_noise_pu", "theta_noise_deg", "power_noise_kw", "power_noise_kw")
        self._noise = np.array([[sigma(term)] for term in noises])
        self.bias_pu = sigma("u_bias_pu") * rng.standard_normal(len(ports))
        [lasting] = rng.spawn(1)  # so that these draws leave a seed's noise as it is
        self.bias_deg = sigma("theta_bias_deg") * lasting.standard_normal(len(ports))
        self.gains = 1 + sigma("power_gain") * lasting.standard_normal(len(ports))
        if lifelike:
            self._noise *= lasting.lognormal(0, DATA_SHEET_ERROR)

    def true_values(self, flow: Flow) -> tuple[ComplexArray, ComplexArray]:
        """The voltage of each phase, and the power that this device reads there."""
        voltages = self._weights @ flow.voltages_pu[self._nodes]
        return voltages, voltages * self._currents(flow).conj()

    def read(self, flow: Flow, slot: int) -> list[Reading]:
        voltages, powers = self.true_values(flow)
        turn = np.exp(1j * np.radians(flow.reference_deg + self.bias_deg))
        magnitudes, angles = np.abs(voltages) + self.bias_pu, np.angle(voltages * turn, deg=True)
        values = np.array([magnitudes, angles, self.gains * powers.real, self.gains * powers.imag])
        values += self._noise * self._rng.standard_normal(values.shape)
        u_step, power_step = self.device.u_resolution_pu, self.device.power_resolution_kw
        return [
            Reading(
                slot,
                self.device.bus,
                phase,
                _quantise(max(u, 0.0), u_step),
                theta if self._reads_angle else None,
                _quantise(p, power_step),
                _quantise(q, power_step),
                self.device.id,
            )
            for phase, (u, theta, p, q) in zip(self.phases, values.T.tolist(), strict=True)
        ]

    def scan(self, flows: list[Flow]) -> list[Reading]:
        """As a SCADA point: one of these states, and no word of which."""
        return self.read(flows[self._rng.integers(len(flows))], slot=1)

    def _currents(self, flow: Flow) -> ComplexArray:
        if self.device.reads_net:
            return flow.injected_currents[self._phase_nodes]
        by_node = flow.own_currents.get(self.device.id, {})
        return np.array([by_node.get(node, 0) for node in self._phase_nodes], dtype=complex)


def _quantise(value: float, step: float) -> float:
    return round(value / step) * step if step else value
