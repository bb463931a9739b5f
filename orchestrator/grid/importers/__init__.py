"""Read a feeder from OpenDSS, MATPOWER, pandapower JSON or a line table."""

from pathlib import Path

from orchestrator.errors import InputError
from orchestrator.grid.feeder import Feeder
from orchestrator.grid.importers.line_table import read_line_table
from orchestrator.grid.importers.matpower import read_matpower
from orchestrator.grid.importers.opendss.reader import read_opendss
from orchestrator.grid.importers.pandapower_json import read_pandapower

_READERS = {".dss": read_opendss, ".m": read_matpower, ".json": read_pandapower}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


def read_feeder(path: Path | str, base_kv: float | None = None) -> Feeder:
    """The format goes by the file's suffix. `base_kv`, line to line, is for a line table."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix in _TABLE_SUFFIXES:
        return read_line_table(path, base_kv)
    if suffix not in _READERS:
        raise InputError(
            f"{path}: not a known kind of feeder file. Give OpenDSS (.dss), MATPOWER (.m), "
            f"pandapower (.json) or a line table ({', '.join(_TABLE_SUFFIXES)})."
        )
    if base_kv is not None:
        raise InputError(
            f"{path} states its own voltages. Remove base_kv, which is for line tables."
        )
    return _READERS[suffix](path)
