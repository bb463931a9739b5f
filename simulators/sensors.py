"""What a device reads of the true state: bias, noise and a finite resolution."""

import numpy as np

from orchestrator.campaign.devices import Meter
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings import Reading
from orchestrator.grid.feeder import ComplexArray
from orchestrator.grid.ports import device_ports
from simulators.physics.circuit import Flow


class Sensor:
    """The instruments of one device, on every phase of its bus."""

    def __init__(self, campaign: Campaign, device: Meter, rng: np.random.Generator) -> None:
        self.device = device
        self._rng = rng
        self._reads_angle = campaign.reads_angle(device)
        ports = device_ports(campaign.grid, device.bus)
        self.phases = [port.phase for port in ports]
        self._phase_nodes = list(campaign.grid.phase_nodes[device.bus].values())
        self._nodes = sorted({node for port in ports for node in port.weights})
        self._weights = np.array([[x.weights.get(node, 0) for node in self._nodes] for x in ports])

        def sigma(term: str) -> float:
            own = getattr(device, term)
            return float(getattr(campaign.uncertainty, term) if own is None else own)

        noises = ("u_noise_pu", "theta_noise_deg", "power_noise_kw", "power_noise_kw")
        self._noise = np.array([[sigma(term)] for term in noises])
        self.bias_pu = sigma("u_bias_pu") * rng.standard_normal(len(ports))

    def true_values(self, flow: Flow) -> tuple[ComplexArray, ComplexArray]:
        """The voltage and the net injection of each phase."""
        voltages = self._weights @ flow.voltages_pu[self._nodes]
        return voltages, voltages * flow.injected_currents[self._phase_nodes].conj()

    def read(self, flow: Flow, slot: int) -> list[Reading]:
        voltages, powers = self.true_values(flow)
        turn = np.exp(1j * np.radians(flow.reference_deg))
        magnitudes, angles = np.abs(voltages) + self.bias_pu, np.angle(voltages * turn, deg=True)
        values = np.array([magnitudes, angles, powers.real, powers.imag])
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
            )
            for phase, (u, theta, p, q) in zip(self.phases, values.T.tolist(), strict=True)
        ]


def _quantise(value: float, step: float) -> float:
    return round(value / step) * step if step else value
