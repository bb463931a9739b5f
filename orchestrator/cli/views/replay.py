"""A replayed estimate, and how it compares with the stored one."""

from datetime import datetime

from rich.console import Group
from rich.text import Text

from orchestrator.cli.views.cycle import cycle_headline
from orchestrator.cli.views.loads import loads_table
from orchestrator.service.replay import Replay
from orchestrator.service.report import CycleReport


def replay_view(report: CycleReport, replay: Replay, now: datetime) -> Group:
    verdict = Text(_verdict(report, replay), "green" if replay.reproduced else "yellow")
    if replay.calibration_expired:
        verdict.append(
            " The calibration that it started from is past keep_details_days, so this estimate "
            "was made without one."
        )
    return Group(cycle_headline(report, now), loads_table(replay.estimate), verdict)


def _verdict(report: CycleReport, replay: Replay) -> str:
    if report.estimate is None:
        return "The cycle was not estimated at the time, so there is nothing to compare."
    if replay.largest_change_sigmas is None:
        return "Differs from the stored estimate, in its loads or in whether it is good."
    outcome = "Reproduces" if replay.reproduced else "Differs from"
    return (
        f"{outcome} the stored estimate: the largest change is {replay.largest_change_sigmas:.2g}σ."
    )
