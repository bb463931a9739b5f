"""The plant in real time: a sample sees the inverters' outputs of that very instant."""

import json
import time
from collections.abc import Collection
from typing import TextIO

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.model import Campaign
from orchestrator.protocol.clock import WallClock, monotonic
from orchestrator.protocol.messages import PhaseValues
from simulators.devices.inverter import NOMINAL, Command, SimulatedInverter
from simulators.physics.circuit import Flow
from simulators.plant import STEADY, Plant

SCAN_S = 4.0
"""How long a SCADA point keeps a value."""
CONTROLS_ACT_S = 30.0
"""A lifelike plant's regulators have settled anew after a rest of this long."""
ONE_INSTANT_S = 0.05
"""Samples that separate machines would take together are taken in turn here, within this time."""


class LivePlant:
    """The plant in real time, with its simulated inverters.

    Nothing tells it of cycles or slots. A slot begins with the first command after a pause, and a
    probe ends when all inverters are back at nominal. Only then do regulators move on, and a stated
    campaign's loads, sunlight and source. Those of a lifelike plant also move with each slot, and
    with the clock between probes.
    """

    def __init__(
        self,
        campaign: Campaign,
        seed: int = 0,
        *,
        trace: TextIO | None = None,
        time_of_cycle: WallClock = time.time,
        loads: MeterHistory | None = None,
    ) -> None:
        self.campaign = campaign
        self.plant = Plant(campaign, seed, loads=loads)
        self.inverters = {
            device.id: SimulatedInverter(device, self.plant.nominal_kva)
            for device in campaign.inverters
        }
        self.frozen: dict[str, list[list[PhaseValues]]] = {x.id: [] for x in campaign.devices}
        """While a device has any readings here, it repeats the first."""
        self._scanned: dict[str, tuple[float, list[PhaseValues]]] = {}
        self._trace = trace
        self._traced: dict[str, tuple[int | None, complex]] = {}
        self._time_of_cycle = time_of_cycle
        self._acting: set[str] = set()
        self._sampled: dict[int, Flow] = {}
        self._drift = STEADY
        self._solved: tuple[dict[str, complex], Flow] | None = None
        self._commanded_s = self._slot_began_s = self._used_s = self._solved_s = monotonic()
        self._begin_cycle()

    def command(self, inverter_id: str, command: Command, slot: int | None = None) -> None:
        """`slot` is only for the trace, which otherwise gives the plant's own count."""
        self.catch_up()
        releases = command.parts < self.inverters[inverter_id].command.parts
        self.inverters[inverter_id].obey(command)
        self._commanded_s = monotonic()
        if command == NOMINAL:
            self._acting.discard(inverter_id)
        else:
            self._acting.add(inverter_id)
            paused = monotonic() - self._slot_began_s > self.campaign.slot_s / 2
            if not self._slot or (paused and not releases):
                self._begin_slot()
        self._write_trace(inverter_id, None if command == NOMINAL else slot or self._slot)
        self.catch_up()

    def measure(self, device_id: str) -> list[PhaseValues]:
        flow = self.flow()
        if self._slot:
            self._sampled[self._slot] = flow
        if frozen := self.frozen[device_id]:
            return frozen[0]
        if device_id in self._scanned and monotonic() < self._scanned[device_id][0]:
            return self._scanned[device_id][1]
        sensor, fields = self.plant.sensors[device_id], PhaseValues.model_fields
        readings = sensor.read(flow, self._slot)
        values = [PhaseValues(**{name: getattr(x, name) for name in fields}) for x in readings]
        if sensor.device.scada:
            self._scanned[device_id] = monotonic() + SCAN_S, values
        return values

    def flow(self) -> Flow:
        """The true state now."""
        self.catch_up()
        outputs = {name: inverter.output_kva() for name, inverter in self.inverters.items()}
        if self._solved is None or self._has_moved(self._solved[0], outputs):
            self._solved = outputs, self.plant.solve(outputs, self._drift)
            self._solved_s = monotonic()
        return self._solved[1]

    def step_load(self, bus: str, change_kva: complex) -> None:
        self.plant.step_load(bus, change_kva)
        self._solved = None

    def take_true_loads(self, unheard: Collection[str] = ()) -> dict[str, complex]:
        """By unmetered bus: the mean over the latest probe if that is new, else as they are now."""
        flows, self._sampled = list(self._sampled.values()), {}
        return self.plant.unmetered_loads(flows or [self.flow()], unheard)

    def catch_up(self) -> None:
        """Begin a new cycle if the last probe has ended, or if none has come for long.

        A stated plant jumps then, so it waits longer than any probe does after its poll.
        """
        now_s, period_s, slot_s = monotonic(), self.campaign.period_s, self.campaign.slot_s
        probe_ended = self._slot and not self._acting
        unused = now_s - self._used_s > (CONTROLS_ACT_S if self.plant.lifelike else period_s)
        overdue = now_s - self._cycle_began_s > 3 * period_s
        at_rest = now_s - self._commanded_s > self.campaign.limits.interval_s
        self._used_s = now_s
        if probe_ended or (at_rest and (unused or overdue)):
            self._begin_cycle()
        elif self.plant.lifelike and not self._acting and now_s - self._moved_s > slot_s / 2:
            self._move_on()

    def _has_moved(self, solved: dict[str, complex], outputs: dict[str, complex]) -> bool:
        """A ramp that spans several slots is taken to stand still for an instant."""
        later = monotonic() - self._solved_s > ONE_INSTANT_S
        return any(
            outputs[name] != solved[name] and (later or inverter.response_s <= self.campaign.slot_s)
            for name, inverter in self.inverters.items()
        )

    def _begin_cycle(self) -> None:
        self._slot = 0
        self._cycle_began_s = self._moved_s = monotonic()
        self._drift, self._solved = STEADY, None
        self.plant.begin_cycle(self._time_of_cycle())

    def _begin_slot(self) -> None:
        if not self._slot:
            self._sampled = {}
        self._slot += 1
        self._slot_began_s = monotonic()
        self._move_on()

    def _move_on(self) -> None:
        elapsed_s, self._moved_s = monotonic() - self._moved_s, monotonic()
        self._drift, self._solved = self.plant.draw_drift(elapsed_s), None

    def _write_trace(self, inverter_id: str, slot: int | None) -> None:
        target_kva = self.inverters[inverter_id].target_kva()
        before = self._traced.get(inverter_id, (None, 0j))
        if self._trace is None or before == (slot, target_kva) or before[0] is slot is None:
            return
        self._traced[inverter_id] = slot, target_kva
        line = {"time": time.time(), "agent": inverter_id, "slot": slot}
        powers = {"p_kw": target_kva.real, "q_kvar": target_kva.imag}
        print(json.dumps(line | powers), file=self._trace, flush=True)
