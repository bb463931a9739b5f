"""About the least that NumPy can do for one slot's loads and their sigmas.

It knows only a balanced feeder of plain lines under an ideal source of 1 pu, with phasors, loads of
constant power and no prior. It checks nothing, and like the peers has its readings before the clock
starts. So it shows roughly how low an estimator in NumPy could go; it proves no bound.
"""

import numpy as np
from scipy.linalg import lapack

SWEEPS, MOST_STEPS = 3, 20
SETTLED_SIGMAS = 0.1


class BareNumpy:
    def __init__(self, campaign, readings):
        feeder, uncertainty = campaign.grid, campaign.uncertainty
        count, head = len(feeder.nodes), feeder.source.nodes[0]
        admittance = np.zeros((count, count), dtype=complex)
        for line in (line for line in feeder.lines if line.closed):
            ends = [*line.from_nodes, *line.to_nodes]
            admittance[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / line.impedance[0, 0]
        fed = np.ix_(*[np.arange(count) != head] * 2)
        self._impedance = np.zeros_like(admittance)
        self._impedance[fed] = np.linalg.inv(admittance[fed])

        self._read = np.array([feeder.phase_nodes[r.bus][""] for r in readings])
        self._start_kva = np.zeros(count, dtype=complex)
        for load in feeder.loads:
            self._start_kva[load.node] -= complex(load.p_kw, load.q_kvar)
        self._start_kva[self._read] = [complex(r.p_kw, r.q_kvar) for r in readings]
        head_kva, self._start_kva[head] = self._start_kva[head], 0
        self._unread = np.setdiff1d(np.arange(count), self._read)
        inputs = self._read[self._read != head]
        self._unknowns, self._inputs = (np.append(x, count + x) for x in (self._unread, inputs))

        u_pu, theta_deg = np.transpose([(r.u_pu, r.theta_deg) for r in readings])
        self._measured = np.r_[u_pu, np.radians(theta_deg), head_kva.real, head_kva.imag]
        self._noise_kw = uncertainty.power_noise_kw
        sigmas = [uncertainty.u_noise_pu, np.radians(uncertainty.theta_noise_deg), self._noise_kw]
        self._variances = np.repeat(sigmas, [len(readings), len(readings), 2]) ** 2

    def estimate(self):
        """Consumption in kVA by node."""
        return self.with_sigmas()[0]

    def with_sigmas(self):
        """One Jacobian finds the loads, and a second one there gives the sigmas of their p."""
        power, gain, count = self._start_kva.copy(), None, len(self._unread)
        voltages = np.ones_like(power)
        for _ in range(MOST_STEPS):
            for _ in range(SWEEPS):
                currents = np.conj(power / voltages)
                voltages = 1 + self._impedance @ currents
            if gain is None:
                gain, sigmas = self._linearised(power, voltages)
            read, head_kva = voltages[self._read], -currents.sum().conjugate()
            predicted = np.concatenate([abs(read), np.angle(read), [head_kva.real, head_kva.imag]])
            step = gain @ (self._measured - predicted)
            power[self._unread] += step[:count] + 1j * step[count:]
            if (abs(step) < SETTLED_SIGMAS * sigmas).all():
                break
        sigmas_kw = np.zeros(len(power))
        sigmas_kw[self._unread] = self._linearised(power, voltages)[1][:count]
        return -power, sigmas_kw

    def _linearised(self, power, voltages):
        """The gain from the residuals to the unknown p and q, and their sigmas."""
        count, by_voltage, by_power = len(power), np.conj(power / voltages**2), 1 / voltages.conj()
        coupling = _acting_on_conjugates(self._impedance * by_voltage)
        coupling.flat[:: 2 * count + 1] += 1
        parts = lapack.dgesv(coupling, _acting_on_conjugates(self._impedance * by_power))[2]
        rises = parts[:count] + 1j * parts[count:]
        head = by_voltage.conj() @ rises - np.append(by_power, -1j * by_power).conj()
        read = voltages[self._read, None]
        relative = rises[self._read] / read
        jacobian = np.vstack([relative.real * abs(read), relative.imag, head.real, head.imag])

        by_inputs = jacobian[:, self._inputs] * self._noise_kw
        noise = by_inputs @ by_inputs.T + np.diag(self._variances)
        whitener = lapack.dtrtri(lapack.dpotrf(noise, lower=True)[0], lower=True)[0]
        whitened = whitener @ jacobian[:, self._unknowns]
        covariance = np.linalg.inv(whitened.T @ whitened)
        return covariance @ whitened.T @ whitener, np.sqrt(covariance.diagonal())


def _acting_on_conjugates(matrix):
    """`matrix @ x.conj()` as a real matrix, over the real parts and then the imaginary ones."""
    real, imag = matrix.real, matrix.imag
    return np.vstack([np.hstack([real, imag]), np.hstack([imag, -real])])
