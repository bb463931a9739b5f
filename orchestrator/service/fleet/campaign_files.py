"""The campaigns that a service is given: files and folders, read again when they change."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from orchestrator.campaign.loader import load_campaign
from orchestrator.campaign.model import Campaign
from orchestrator.errors import InputError
from orchestrator.files.paths import absolute
from orchestrator.logs import get_logger
from orchestrator.protocol.messages import MAX_SLOTS

SUFFIXES = (".yaml", ".yml")
MOST_PROBE_SHARE = 0.85  # of the lead
RETRY_POLLS = 5
"""How often a refused campaign is tried again: its remedy may lie in another file."""

Stamp = tuple[tuple[int, int, int] | None, ...]


@dataclass
class _Source:
    campaign: Campaign | None = None
    """The last valid one."""
    problems: tuple[str, ...] = ()
    seen: Stamp = ()
    read: Stamp = ()


class CampaignFiles:
    """The campaigns in some files and folders, kept up to date as those change.

    At the start every campaign must be valid. Later, an invalid one leaves the last in force.
    """

    def __init__(self, paths: Sequence[Path]) -> None:
        self._listings = {path: [path] for path in paths}
        # Told apart once, so that a folder that goes missing is not taken for a file.
        self._folders = [path for path in paths if os.path.isdir(path)]  # noqa: PTH112 - never raises
        self._listings |= {folder: _files_in(folder) for folder in self._folders}
        self._polls = 0
        self._sources = {file: _Source() for file in self._listed()}
        for file in self._sources:
            self._read(file)
        self._forget_state_files()
        if problems := [each for source in self._sources.values() for each in source.problems]:
            raise InputError(*problems)
        if not self._sources:
            raise InputError(f"{paths[0]}: it holds no campaign. Add a .yaml file for each feeder.")

    @property
    def campaigns(self) -> list[Campaign]:
        return [source.campaign for source in self._sources.values() if source.campaign]

    @property
    def refusals(self) -> dict[str, str]:
        """By feeder, why its files as they are now are not in force."""
        return {
            source.campaign.name: source.problems[0]
            for source in self._sources.values()
            if source.campaign and source.problems
        }

    def refresh(self) -> None:
        """A file may be half written, so it is read once two polls in a row find it the same."""
        for folder in self._folders:
            self._list_again(folder)
        listed = self._listed()
        self._polls += 1
        for file in listed:
            self._sources.setdefault(file, _Source())
        self._forget_state_files()
        for file, source in list(self._sources.items()):
            before, source.seen = source.seen, _stamp(file, source.campaign)
            if source.seen != before:
                continue
            if file not in listed:
                del self._sources[file]
                get_logger().info("campaign_removed", file=str(file))
            elif source.seen != source.read or (source.problems and self._polls % RETRY_POLLS == 0):
                self._read_again(file)

    def _listed(self) -> dict[Path, None]:
        return dict.fromkeys(file for files in self._listings.values() for file in files)

    def _list_again(self, folder: Path) -> None:
        """If it cannot be read, its last listing stands, and each file of that is found missing."""
        with suppress(InputError):
            self._listings[folder] = _files_in(folder)

    def _read(self, file: Path) -> None:
        source = self._sources[file]
        stamp = _stamp(file, source.campaign)
        try:
            campaign = load_campaign(file)
        except InputError as error:
            source.problems = error.problems
        except Exception as error:  # a reader's own fault must not stop the other feeders
            source.problems = (f"{file}: it could not be read: {error!r}",)
        else:
            others = [each.name for each in self.campaigns if each is not source.campaign]
            source.problems = tuple(f"{file}: {each}" for each in obstacles(campaign, others))
            if not source.problems:
                source.campaign = campaign
                stamp = stamp[:1] + _stamp(file, campaign)[1:]
        source.seen = source.read = stamp

    def _read_again(self, file: Path) -> None:
        source, log = self._sources[file], get_logger(file=str(file))
        known = source.problems
        self._read(file)
        if not source.problems:
            log.info("campaign_read")
        elif source.problems != known:
            log.error("campaign_refused", problems=source.problems)

    def _forget_state_files(self) -> None:
        """They are YAML too, and may lie beside their campaigns."""
        states = {campaign.state_file for campaign in self.campaigns}
        for file, source in list(self._sources.items()):
            if source.campaign is None and absolute(file) in states:
                del self._sources[file]


def obstacles(campaign: Campaign, other_names: Collection[str]) -> Iterator[str]:
    """What makes sense in a campaign for `check` or `estimate`, but could never run on schedule."""
    if campaign.name in other_names:
        yield f"name: another campaign is {campaign.name} too. Give each its own."
    if not campaign.devices:
        yield "it has no meters or inverters. Add some."
    slots = 1 if campaign.slots == "auto" else campaign.slots
    if slots > MAX_SLOTS:
        yield f"slots: a plan holds {MAX_SLOTS} at most."
    if slots * campaign.slot_s > MOST_PROBE_SHARE * campaign.effective_lead_s:
        yield (
            f"{slots} slots of {campaign.slot_s:g} s leave too little of a cycle's "
            f"{campaign.effective_lead_s:g} s for arming and estimating. Raise "
            "dispatch_every_min or lead_s, or lower slots or slot_s."
        )


def _files_in(path: Path) -> list[Path]:
    """Less hidden ones, which editors and Kubernetes leave about."""
    try:
        files = sorted(path.iterdir())
    except OSError as error:
        raise InputError(f"{path}: the folder cannot be read: {error.strerror}.") from None
    return [f for f in files if f.suffix.lower() in SUFFIXES and not f.name.startswith(".")]


def _stamp(file: Path, campaign: Campaign | None) -> Stamp:
    named = (campaign.feeder, campaign.device_table) if campaign else ()
    return tuple(_stamp_of(path) for path in (file, *named) if path)


def _stamp_of(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino
