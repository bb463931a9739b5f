"""Operating envelopes as the dispatcher is told them: what binds them, and what they promise."""

from datetime import datetime

import numpy as np

from orchestrator.grid.feeder import RealArray
from orchestrator.probing.dispatch.allocation import Allocator
from orchestrator.probing.dispatch.constraints import Constraints
from orchestrator.probing.dispatch.results import Assurance, Breach, Envelope, Headroom, Limit
from orchestrator.probing.dispatch.scenarios import Scenarios


class Envelopes:
    """One period's envelopes. Arrays hold each inverter's export, and then each one's import."""

    def __init__(self, scenarios: Scenarios) -> None:
        self._scenarios, self._campaign = scenarios, scenarios.campaign
        self._constraints = Constraints(scenarios)
        inverters = self._campaign.inverters
        kva = np.array([inverter.kva for inverter in inverters])
        rated_kw = np.sqrt(np.maximum(kva**2 - scenarios.idle_kva.imag**2, 0))
        self._rated_kw = np.concatenate([rated_kw, rated_kw * [x.kind != "pv" for x in inverters]])
        self._allocator = Allocator(scenarios, self._constraints, self._rated_kw)
        self._allocation, self._worst = self._allocator.confirmed()

    def by_inverter(self) -> tuple[Envelope, ...]:
        kw, count = np.floor(1e3 * self._allocation.ranges + 1e-6) / 1e3, len(self._rated_kw) // 2
        bound_by = self._binding()
        return tuple(
            Envelope(
                id=inverter.id,
                export_kw=kw[index],
                import_kw=kw[count + index],
                export_bound_by=bound_by[index],
                import_bound_by=bound_by[count + index],
            )
            for index, inverter in enumerate(self._campaign.inverters)
        )

    def assurance(self, valid_from: datetime, valid_until: datetime) -> Assurance:
        rules, state = self._campaign.envelopes, self._scenarios.idle.state
        idle = self._constraints.idle
        rows = np.flatnonzero(self._allocation.at_risk & (idle.peak > 0))
        at_risk = self._constraints.breaches(state, idle, rows)
        outside = bool((self._constraints.excess(state) > 0).any())
        return Assurance(
            valid_from=valid_from,
            valid_until=valid_until,
            confidence=rules.confidence,
            sharing=rules.sharing,
            risk=self._worst.risk(),
            outside_limits=outside,
            at_risk=at_risk,
            summary=self._summary(at_risk, outside=outside),
        )

    def headroom(self) -> tuple[Headroom, ...]:
        ports = self._constraints.ports
        ordered = np.sort(self._constraints.idle.voltages[: 2 * len(ports)], axis=1)
        spare = -ordered[:, int(self._campaign.envelopes.confidence * ordered.shape[1])]
        by_bus: dict[str, RealArray] = {}
        for port, each in zip(ports, spare.reshape(2, -1).T.round(5), strict=True):
            by_bus[port.bus] = np.minimum(by_bus.get(port.bus, each), each)
        return tuple(Headroom(bus=bus, rise_pu=x[0], drop_pu=x[1]) for bus, x in by_bus.items())

    def _binding(self) -> list[Limit | None]:
        """For each range short of its rating, the limit that leaves it the least to grow by."""
        ranges, constraints = self._allocation.ranges, self._constraints
        reach = abs(constraints.per_kw) @ np.split(self._rated_kw, 2)[0]
        rows = np.flatnonzero(self._allocation.headroom < reach)
        headroom, material = self._allocation.headroom[rows], self._allocator.material_per_kw[rows]
        slack = np.maximum(
            np.maximum(headroom, self._allocator.tolerated[rows]) - material @ ranges, 0
        )
        depth = np.minimum(headroom, 0) / constraints.negligible[rows]  # of equals, the worst
        limits: list[Limit | None] = []
        for column, per_kw in enumerate(material.T):
            added_to = np.flatnonzero(per_kw > 0)
            if ranges[column] >= self._rated_kw[column] * (1 - 1e-6) or not len(added_to):
                limits.append(None)
                continue
            growth_kw = (slack[added_to] / per_kw[added_to]).round(6)
            least = np.flatnonzero(growth_kw == growth_kw.min())
            limits.append(constraints.limit(rows[added_to[least[depth[added_to[least]].argmin()]]]))
        return limits

    def _summary(self, at_risk: tuple[Breach, ...], *, outside: bool) -> str:
        export_kw, import_kw = (part.sum() for part in np.split(self._allocation.ranges, 2))
        rated_export_kw, rated_import_kw = (part.sum() for part in np.split(self._rated_kw, 2))
        allowed = (
            f"The inverters may export {export_kw:.1f} of {rated_export_kw:.1f} kW, "
            f"and import {import_kw:.1f} of {rated_import_kw:.1f} kW"
        )
        if not at_risk:
            return f"{allowed}, at {self._campaign.envelopes.confidence:.0%} confidence."
        worst = at_risk[0]
        return (
            f"The feeder {'is' if outside else 'may be'} outside its limits even with the "
            f"inverters idle: {worst}, expected at {worst.expected_pu:.3f} pu. "
            f"{allowed}, which makes that no worse."
        )
