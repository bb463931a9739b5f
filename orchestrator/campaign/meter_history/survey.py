"""What was understood of a meter history, for a person to look over before it is used."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path

from orchestrator.campaign.meter_history.archive import Archive
from orchestrator.campaign.meter_history.coverage import Coverage
from orchestrator.campaign.meter_history.head_check import HeadCheck, HeadComparison
from orchestrator.campaign.meter_history.reader import history_path
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.sections.base import Section
from orchestrator.files.problems import some_of

_PLAUSIBLE_LOADING = (0.02, 3.0)
"""The meters' mean over the feeder file's load, which may be a peak or a transformer's rating."""
_FAR_ABOVE_FILED = 20.0
_LEAST_COMPLETE = 0.8
_MOST_CORRECTED = 0.2


class BusSummary(Section):
    bus: str
    meters: int
    complete: float
    """The share of the intervals in which every one of its meters has a value."""
    mean_kw: float | None
    filed_kw: float


class MeterReport(Section):
    """What was understood of a meter history. It holds no meter's id, nor its own values."""

    files: int
    forms: tuple[str, ...]
    start: datetime | None
    end: datetime | None
    interval_s: int
    units: tuple[str, ...]
    zones: tuple[str, ...]
    stamped: tuple[str, ...]
    values: int
    estimated: int
    duplicates: int
    corrected: int
    meters: int
    """Those with values."""
    unmatched_meters: int
    """Named in the files, but not in the map, or without one the feeder."""
    silent_meters: int
    """In the map, but without values."""
    load_share: float
    """Of the feeder file's load, the share that is on buses with a history."""
    buses: tuple[BusSummary, ...]
    unmatched_buses: tuple[str, ...]
    """With a load in the feeder file, and no history."""
    left_out: tuple[str, ...]
    warnings: tuple[str, ...]
    head: HeadCheck

    @property
    def is_usable(self) -> bool:
        return self.head.verdict != "disagrees" and any(bus.complete for bus in self.buses)


class Survey:
    """One fresh read of all the files."""

    def __init__(self, campaign: Campaign, path: Path | None = None) -> None:
        self._campaign = campaign
        archive = Archive(history_path(campaign, path), campaign.grid, campaign.meter_data)
        self._map, self._contents = archive.meter_map, archive.contents()
        self.history = self._contents.history
        self.coverage = Coverage(self.history, campaign.grid)

    def unmatched_ids(self) -> list[str]:
        return sorted(self._contents.tally.unmatched)

    def silent_ids(self) -> list[str]:
        return [self._map.ids[number] for number in self._contents.required.silent]

    def against(self, cycles: Mapping[datetime, Iterable[Reading]]) -> HeadComparison:
        return HeadComparison(self._campaign, self.history, self.coverage, cycles)

    def report(self, comparison: HeadComparison) -> MeterReport:
        history, tally, coverage = self.history, self._contents.tally, self.coverage
        buses, head = tuple(self._buses()), comparison.check()
        edges_s = [*(history.ends_s[:1] - history.interval_s), *history.ends_s[-1:]]
        start, end = [datetime.fromtimestamp(x, UTC) for x in edges_s] or (None, None)
        return MeterReport(
            files=len(self._contents.outlines),
            forms=self._found("forms"),
            start=start,
            end=end,
            interval_s=history.interval_s,
            units=self._found("units"),
            zones=self._found("zones"),
            stamped=self._found("stamping"),
            values=tally.values,
            estimated=tally.estimated,
            duplicates=tally.duplicates,
            corrected=tally.corrected,
            meters=sum(bus.meters for bus in buses),
            unmatched_meters=len(tally.unmatched),
            silent_meters=len(self._contents.required.silent),
            load_share=coverage.share_of_load(),
            buses=buses,
            unmatched_buses=tuple(bus for bus in coverage.filed_kw if bus not in coverage.buses),
            left_out=self._found("left out"),
            warnings=(
                *self._found("notes"),
                *self._gaps(buses),
                *self._implausibilities(buses, head),
            ),
            head=head,
        )

    def _found(self, topic: str) -> tuple[str, ...]:
        return tuple(sorted(map(self._map.masked, self._contents.tally.found[topic])))

    def _buses(self) -> Iterator[BusSummary]:
        required, coverage = self._contents.required, self.coverage
        meters = dict.fromkeys(self.history.buses, 0)
        for number in {channel.meter for channel in required.spans_s} - set(required.silent):
            meters[self._map.meters[number].bus] += 1
        for bus, complete, mean_kw in zip(meters, coverage.complete, coverage.mean_kw, strict=True):
            yield BusSummary(
                bus=bus,
                meters=meters[bus],
                complete=complete,
                mean_kw=mean_kw if complete else None,
                filed_kw=coverage.filed_kw.get(bus, 0.0),
            )

    def _gaps(self, buses: tuple[BusSummary, ...]) -> Iterator[str]:
        required = self._contents.required
        if rows := [
            str(self._map.meters[number].row) for number in required.silent if self._map.path
        ]:
            yield (
                f"No file has values for the meters in these rows of the map: {some_of(rows)}. "
                "Their buses have no history while they are in service. Export them too, "
                "or delete the rows."
            )
        if loads := [f"{load.name} (bus {load.bus})" for load in required.unmetered_loads]:
            yield (
                f"These loads have no meter, though others on their bus do: {some_of(loads)}. "
                "Those buses have no history. Give the loads' meters, or map the rest to the bus."
            )
        if required.new_exporters:
            yield (
                f"The export of {required.new_exporters} of the meters begins days after their "
                "import, and is taken as zero until then. If it was not, export it from the start."
            )
        if gappy := [bus.bus for bus in buses if 0 < bus.complete < _LEAST_COMPLETE]:
            yield (
                f"These buses have gaps in over {1 - _LEAST_COMPLETE:.0%} of the span: "
                f"{some_of(gappy)}. A gap in one meter is a gap in its bus. If a meter was "
                "installed or removed, give the date in the map's column from or until."
            )

    def _implausibilities(self, buses: tuple[BusSummary, ...], head: HeadCheck) -> Iterator[str]:
        tally = self._contents.tally
        if tally.corrected > _MOST_CORRECTED * tally.values:
            yield (
                "Many values were replaced by later ones. If the files hold different channels, "
                "such as import and export, name the channel in their headings."
            )
        pairs = {x.bus: (x.mean_kw, x.filed_kw) for x in buses if x.mean_kw and x.filed_kw}
        if not pairs:
            return
        loading = sum(mean for mean, _ in pairs.values()) / sum(kw for _, kw in pairs.values())
        if _PLAUSIBLE_LOADING[0] < loading < _PLAUSIBLE_LOADING[1] or head.verdict == "agrees":
            if high := [
                bus for bus, (mean, kw) in pairs.items() if abs(mean) > _FAR_ABOVE_FILED * kw
            ]:
                yield (
                    f"These buses average over {_FAR_ABOVE_FILED:g} times their load in the feeder "
                    f"file: {some_of(high)}. Check their meters' unit, and for fillers like 99999."
                )
        else:
            yield (
                f"The meters' mean is {loading:.3g} times the feeder file's load on their buses. "
                "Check the unit and the sign."
            )
