"""How the taps move in each scenario: a regulator steps until its relay is inside its band."""

import numpy as np

from orchestrator.grid.feeder import ComplexArray, Mask, RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.grid.regulation import relay_rows
from orchestrator.probing.dispatch.controls import Controls
from orchestrator.probing.dispatch.sampling import Sampler

STAGES = 4  # of the way to the period's end, since a tap that has moved does not come back
MOST_STEPS = 40
PARALLEL = 0.01  # regulators whose effects are this alike count as one


class Regulators:
    """Rows are the layout's regulators, and columns are draws. Taps count from the idle flow's."""

    def __init__(
        self, idle: Flow, per_tap: ComplexArray, controls: Controls, sampler: Sampler
    ) -> None:
        """`per_tap` is the change of state for a unit of each regulator's ratio."""
        network, self._controls = idle.network, controls
        units = network.layout.regulators
        self._to_relays = relay_rows(network, units)
        phasors = self._to_relays @ idle.state
        self._idle_pu, turns = abs(phasors), np.sign(phasors).conj()
        self.to_rises: ComplexArray = turns * self._to_relays
        """Its product with a small change of state has the relays' rises as its real part."""
        # A tap leaves the compensator's current nearly as it is.
        uncompensated = relay_rows(network, units, compensated=False)
        self._per_tap = (uncompensated @ per_tap * turns).real
        changers = [(x.tap.step, x.tap.min_ratio, x.tap.max_ratio) for x in units if x.tap]
        self._step, lowest, highest = np.reshape(changers, (-1, 3, 1)).transpose(1, 0, 2)
        self._lowest, self._highest = (x - network.tap_ratios[:, None] for x in (lowest, highest))
        self._last_taps = (controls.tap_ratios - network.tap_ratios)[:, None]

        chances = np.array([band.chance_of_holding if band else 0.0 for band in controls.bands])
        self.any_answers, self._may_hold = bool(chances.any()), chances[:, None] > 0
        self._holding = sampler.uniform(1) < chances[:, None]  # a bank goes to manual together
        self._ideal = -np.linalg.pinv(self._per_tap * (self._may_hold & self._may_hold.T), PARALLEL)
        self._centres_pu, self._half_pu = sampler.uniform(len(units)), np.zeros((len(units), 1))
        for row, band in enumerate(controls.bands):
            if band:
                self._centres_pu[row] = band.centre_pu(self._centres_pu[row])
                self._half_pu[row] = band.width_pu / 2
            if band and band.measured and controls.relay_errors is not None:
                self._centres_pu[row] += controls.relay_errors[row] * self._idle_pu[row]
        self._tap_scores = sampler.normal(len(units))
        self._held_taps = self._held_relays_pu = np.zeros_like(self._centres_pu)
        self.taps = self._held_taps
        """With the inverters idle, once `settle` has been called."""

    def rises(self, changes: ComplexArray) -> RealArray:
        """Of each relay's voltage, for each column of small changes of state."""
        return np.asarray((self.to_rises @ changes).real)

    def rises_at(self, state: ComplexArray) -> RealArray:
        """Of each relay's voltage from idle to each column of states."""
        return np.asarray(abs(self._to_relays @ state) - self._idle_pu)

    def settle(self, per_source: RealArray, changing: RealArray, lasting: RealArray) -> None:
        """Follow the taps from the last estimate to the period's end, with the inverters idle.

        The arguments are the relays' rises: for a unit of the source, and in each draw from all
        that comes about on the way, and from all errors that were there at the start.
        """
        first = self._last_taps + self._errors_of_taps(per_source)
        # A Brownian bridge to each draw's end, whose steps are borrowed from other draws.
        walk = np.cumsum([np.roll(changing, 1 + x, axis=1) for x in range(STAGES)], axis=0)
        stages = [self._idle_pu + lasting]
        for stage, walked in enumerate(walk, start=1):
            done = stage / STAGES
            stages.append(stages[0] + done * changing + (walked - done * walk[-1]) / STAGES**0.5)

        def followed(holding: Mask) -> RealArray:
            taps = first + self._controls.tap_wander * ~holding
            for untapped_pu in stages:
                taps = taps + self._steps(taps, untapped_pu + self._per_tap @ taps, holding)
            return np.asarray(taps)

        self.taps, self._held_taps = followed(self._holding), followed(self._may_hold)
        self._held_relays_pu = stages[-1] + self._per_tap @ self._held_taps

    def ideal_answer(self, rises_pu: RealArray) -> RealArray:
        """The move of the taps that would cancel each column of the relays' rises exactly."""
        return self._ideal @ rises_pu

    def answer(self, rises_pu: RealArray) -> RealArray:
        """Their move in whole steps for those rises: by column, regulator and draw.

        Here each one that may hold its band does, since one that is stuck gives no answer to fear.
        """
        relays_pu = self._held_relays_pu + rises_pu.T[:, :, None]
        return self._held_taps - self.taps + self._steps(self._held_taps, relays_pu, self._may_hold)

    def _errors_of_taps(self, per_source: RealArray) -> RealArray:
        """An estimate knows a regulator's voltage far better than its tap and the source apart."""
        controls = self._controls
        if controls.relay_errors is None:
            return np.asarray(controls.tap_sigmas[:, None] * self._tap_scores)
        unexplained = controls.relay_errors * self._idle_pu - per_source * controls.source_error
        errors = np.linalg.pinv(self._per_tap, PARALLEL) @ unexplained
        return np.asarray(errors * (controls.tap_sigmas > 0)[:, None])

    def _steps(self, taps: RealArray, relays_pu: RealArray, holding: Mask) -> RealArray:
        moved = np.zeros_like(relays_pu)
        for _ in range(MOST_STEPS):
            off_pu = relays_pu + self._per_tap @ moved - self._centres_pu
            step = -np.sign(off_pu) * self._step * (holding & (abs(off_pu) > self._half_pu))
            halfway = taps + moved + step / 2
            step *= np.where(step > 0, halfway < self._highest, halfway > self._lowest)
            if not step.any():
                break
            moved += step
        return moved


def taps_within_bands(flow: Flow, controls: Controls) -> RealArray | None:
    """Ratios that bring stray relays to the edges of their bands. None if those stand already."""
    network = flow.network
    units, ratios = network.layout.regulators, network.tap_ratios.copy()
    relays_pu = abs(relay_rows(network, units) @ flow.state[:, 0])
    for row, (unit, band, u_pu) in enumerate(zip(units, controls.bands, relays_pu, strict=True)):
        if unit.tap and band and band.chance_of_holding:
            off_pu = u_pu - band.centre_pu(0.5)
            beyond_pu = off_pu - np.clip(off_pu, -band.width_pu / 2, band.width_pu / 2)
            ratio = (ratios[row] * (1 - beyond_pu / u_pu)).clip(
                unit.tap.min_ratio, unit.tap.max_ratio
            )
            if abs(ratio - ratios[row]) > unit.tap.step / 2:
                ratios[row] = ratio
    return None if np.array_equal(ratios, network.tap_ratios) else ratios
