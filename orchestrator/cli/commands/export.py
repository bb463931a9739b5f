"""`gridprobe export`: readings and loads for other tools."""

import sys
from collections.abc import Iterable
from contextlib import nullcontext, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from orchestrator.cli.arguments import choose_feeder, instant
from orchestrator.cli.store_options import (
    DEFAULT_DATA_DIR,
    CycleName,
    DatabaseUrl,
    DataDir,
    FeederName,
    Since,
    Until,
)
from orchestrator.errors import GridprobeError, InputError

if TYPE_CHECKING:
    from orchestrator.exports.tables import Subject
    from orchestrator.service.report import CycleReport
    from orchestrator.service.store.cycles import StoredCycle

app = typer.Typer()

Format = Literal["csv", "xlsx", "json", "opendss", "pandapower"]
FORMAT_OF_SUFFIX: dict[str, Format] = {
    ".xlsx": "xlsx",
    ".json": "json",
    ".jsonl": "json",
    ".dss": "opendss",
}
FAITHFUL_PU = 1e-4


@app.command()
def export(
    subject: Annotated[Literal["loads", "readings"], typer.Argument(metavar="loads|readings")],
    cycle: CycleName = "latest",
    form: Annotated[
        Format | None, typer.Option("--format", help="By default by the suffix of --out, or csv.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A new file; by default, standard output.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    feeder: FeederName = None,
    since: Since = None,
    until: Until = None,
    feeder_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The cycle's feeder file, if it has moved.")
    ] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    database: DatabaseUrl = None,
) -> None:
    """Write readings or loads as CSV, Excel or JSON, or loads as an OpenDSS or pandapower case.

    With --since or --until, the tables hold every cycle in that span.

    Example: gridprobe export loads --format opendss --out now.dss
    """
    from orchestrator.cli.records import LATEST, find_cycle, open_store, reports_in
    from orchestrator.cli.views.progress import working
    from orchestrator.service.store.queries import Selection, feeder_names

    form = form or FORMAT_OF_SUFFIX.get(out.suffix.lower() if out else "", "csv")
    tabulate = form in ("csv", "xlsx", "json")
    span = instant("--since", since), instant("--until", until)
    if not tabulate and (subject != "loads" or any(span)):
        raise InputError(f"--format {form} holds the loads of one cycle. Use csv, xlsx or json.")
    if form == "xlsx" and out is None:
        raise InputError("--format xlsx is not text. Name a file with --out.")
    if any(span) and cycle != LATEST:
        raise InputError("Give a cycle or a span of time, but not both.")
    if out and out.exists() and not force:
        raise InputError(f"{out}: exists already. Choose another name, or add --force.")
    now = datetime.now(UTC)
    with open_store(data_dir, database) as connection:
        if tabulate and any(span):
            feeder = feeder and choose_feeder(feeder_names(connection), feeder)
            reports = reports_in(connection, Selection(feeder, None, *span))
            with working("Exporting") if out else nullcontext():  # else the rows are the progress
                _write(_table(form, subject, reports, now), out)
            return
        stored = find_cycle(connection, cycle, feeder, estimated=True)
    report = stored.report
    if not (report.has_estimate if subject == "loads" else report.readings):
        raise GridprobeError(
            f"{report.cycle_id} has no {subject}: {report.reason or report.status}"
        )
    if tabulate:
        _write(_table(form, subject, [report], now), out)
    else:
        _export_network(stored, form, feeder_file, now, out)


def _table(
    form: Format, subject: "Subject", reports: Iterable["CycleReport"], now: datetime
) -> Iterable[str] | bytes:
    from orchestrator.exports.tables import csv_lines, json_lines
    from orchestrator.exports.workbook import xlsx

    if form == "xlsx":
        return xlsx(subject, reports, now)
    return (csv_lines if form == "csv" else json_lines)(subject, reports, now)


def _export_network(
    stored: "StoredCycle", form: Format, feeder_file: Path | None, now: datetime, out: Path | None
) -> None:
    from orchestrator.cli.views.progress import working
    from orchestrator.exports.operating_point import OperatingPoint
    from orchestrator.exports.tables import Stamp

    if form == "opendss":
        from orchestrator.exports.opendss import opendss_script as convert
    else:
        from orchestrator.exports.pandapower_net import pandapower_json as convert

    stamp, path = Stamp.of(stored.report, now), (feeder_file or stored.campaign.feeder).resolve()
    with working("Solving the case"):
        network = convert(OperatingPoint.of(stored.campaign, stored.report), path, stamp)
    _write([network.text], out)
    typer.echo(stamp.sentence, err=True)
    typer.echo(
        f"Solved, it is within {network.miss_pu:.1e} pu of the estimated voltages.", err=True
    )
    if network.miss_pu > FAITHFUL_PU:
        raise GridprobeError(
            f"It was written, but that is too far to trust. If {path} has changed since the "
            "cycle, give the old one with --feeder-file."
        )


def _write(content: Iterable[str] | bytes, out: Path | None) -> None:
    """A file appears whole or not at all, so that a study never reads half of one."""
    if out is None:
        assert not isinstance(content, bytes)
        sys.stdout.writelines(content)
        return
    draft = out.with_name(f".{out.name}.part")
    try:
        with draft.open("wb") as file:
            file.writelines([content] if isinstance(content, bytes) else map(str.encode, content))
        draft.replace(out)
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()
