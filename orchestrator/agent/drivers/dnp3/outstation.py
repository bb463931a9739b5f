"""An outstation's points, read and written by name."""

from collections.abc import Collection, Iterable, Iterator, Mapping

from orchestrator.agent.drivers.der.points import Snapshot
from orchestrator.agent.drivers.dnp3.point_map import Group, Point
from orchestrator.agent.drivers.dnp3.session import Session

FLOAT_VARIATIONS = {Group.ANALOG_INPUT: 5, Group.ANALOG_OUTPUT: 3}
OWN_CHOICE = 0
"""The variation that leaves the format to the outstation."""
LONGEST_GAP = 32


class Outstation:
    """The points that an outstation serves, by the map's names."""

    def __init__(
        self,
        session: Session,
        points: Iterable[Point],
        served: Collection[tuple[Group, int]],
        *,
        select: bool,
    ) -> None:
        """Only points that are `served` are asked for: one that is not can spoil a whole read."""
        self.name = session.name
        self._session = session
        self._served = served
        self._points = {point.name: point for point in points if point.source in served}
        self._select = select

    async def read(self, names: Iterable[str]) -> Snapshot:
        points = [self._points[name] for name in names if name in self._points]
        counts = await self._session.read(self._spans(points))
        values, steps = {}, {}
        for point in points:
            if (count := counts.get(point.source)) is not None:
                values[point.name] = count * point.scale
                if not point.floating and count.is_integer():
                    steps[point.name] = abs(point.scale)
        return Snapshot(values, steps)

    async def write(self, present: Snapshot, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            point = self._points[name]
            if point.bo is not None:
                await self._session.latch(point.bo, on=bool(value), select=self._select)
            elif point.ao is not None:
                await self._session.set_analog(
                    point.ao, value / point.scale, floating=point.floating, select=self._select
                )

    def _spans(self, points: Iterable[Point]) -> Iterator[tuple[Group, int, range]]:
        wanted: dict[tuple[Group, int], set[int]] = {}
        for point in points:
            group, index = point.source
            variation = FLOAT_VARIATIONS.get(group, OWN_CHOICE) if point.floating else OWN_CHOICE
            wanted.setdefault((group, variation), set()).add(index)
        # Floating-point values come last, to replace any integer that a span brought along.
        for (group, variation), indexes in sorted(wanted.items()):
            first, *rest = sorted(indexes)
            last = first
            for index in rest:
                gap = range(last + 1, index)
                if len(gap) > LONGEST_GAP or any((group, x) not in self._served for x in gap):
                    yield group, variation, range(first, last + 1)
                    first = index
                last = index
            yield group, variation, range(first, last + 1)
