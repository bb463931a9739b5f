"""Read a feeder from OpenDSS, MATPOWER, pandapower JSON or a line table."""

from collections.abc import Collection
from functools import partial
from pathlib import Path
from zipfile import is_zipfile

from orchestrator.errors import InputError
from orchestrator.files.paths import is_file
from orchestrator.grid.feeder import Feeder
from orchestrator.grid.importers import pandapower_reference
from orchestrator.grid.importers.formats import format_of
from orchestrator.grid.importers.isolation import read_in_subprocess
from orchestrator.grid.importers.line_table import read_line_table
from orchestrator.grid.importers.matpower import read_matpower
from orchestrator.grid.importers.opendss.reader import read_opendss
from orchestrator.grid.importers.opendss.vocabulary import load_engine
from orchestrator.grid.importers.pandapower_json import read_pandapower

_SMALL_TABLE_BYTES = 2**18


def read_feeder(
    path: Path | str, base_kv: float | None = None, *, accept: Collection[str] = ()
) -> Feeder:
    """The feeder in a file, read in a process of its own and held to the file's own engine.

    `base_kv`, line to line, is for a line table. `accept` names the elements at which the model
    may disagree with the engine, or holds "all".
    """
    path, accept = Path(path), tuple(accept)
    file_format = format_of(path)
    if file_format == "line table":
        read = partial(read_line_table, path, base_kv)
        return read() if _is_small_text(path) else read_in_subprocess(path, read)
    if base_kv is not None:
        raise InputError(
            f"{path} states its own voltages. Remove base_kv, which is for line tables."
        )
    if file_format == "matpower":
        return read_in_subprocess(path, partial(read_matpower, path))
    if file_format == "opendss":
        return read_in_subprocess(path, partial(read_opendss, path, accept), load_engine)
    cache = pandapower_reference.cache_folder()
    load = partial(pandapower_reference.load_unless_cached, path, cache)
    return read_in_subprocess(path, partial(read_pandapower, path, accept, cache), load)


def _is_small_text(path: Path) -> bool:
    """Its size alone bounds the work on such a table, so it needs no process of its own."""
    if not is_file(path) or path.stat().st_size > _SMALL_TABLE_BYTES:
        return False
    return not is_zipfile(path)
