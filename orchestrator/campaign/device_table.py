"""Meters and inverters from a CSV or xlsx table."""

from dataclasses import replace
from pathlib import Path

from pydantic import ValidationError

from orchestrator.campaign.device_checks import Entry
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.errors import InputError
from orchestrator.files.columns import KILOWATTS, Column
from orchestrator.files.problems import Problems
from orchestrator.files.tables import Row, read_table
from orchestrator.files.yaml_file import explain

_KINDS = {
    **dict.fromkeys(("battery", "storage", "bess"), "battery"),
    **dict.fromkeys(("pv", "solar"), "pv"),
    **dict.fromkeys(("meter", "pmu"), "meter"),
}
_KVA = {"kva": 1.0, "va": 1e-3, "mva": 1e3}
_KWH = {"kwh": 1.0, "wh": 1e-3, "mwh": 1e3}
_NAMED_COLUMNS = (
    Column("id", ("deviceid", "device")),
    Column("bus", ("node", "busname")),
    Column("kind", ("type",)),
    Column("kva", ("", "rating", "s", "size", "kva"), _KVA, required=False),
    Column("kwh", ("", "capacity", "energy", "kwh"), _KWH, required=False),
    Column("power_noise_kw", ("powernoise",), KILOWATTS, required=False),
)
_COLUMNS = _NAMED_COLUMNS + tuple(
    Column(name, units={"": 1.0} if "float" in str(field.annotation) else {}, required=False)
    for name, field in Inverter.model_fields.items()
    if name not in (column.name for column in _NAMED_COLUMNS)
)


def read_device_table(path: Path, problems: Problems) -> tuple[list[Meter], list[Entry]]:
    """The valid devices and all entries. Faults go into `problems`."""
    devices, entries = [], []
    with problems.collect():
        for row in read_table(path, _COLUMNS, short_rows=True).rows:
            with problems.collect():
                entries.append(Entry(row.place, row.text("id"), row.text("bus")))
                devices.append(_device(row))
                entries[-1] = replace(entries[-1], device=devices[-1])
    return devices, entries


def _device(row: Row) -> Meter:
    kind = _KINDS.get(row.text("kind").casefold())
    if kind is None:
        raise row.error(f"kind should be battery, pv or meter, not {row.text('kind')!r}.")
    fields: dict[str, object] = {
        column.name: row.number(column.name) if column.units else row.text(column.name)
        for column in _COLUMNS
        if column.required or not row.is_blank(column.name)
    }
    if "reads" in fields:
        fields["reads"] = row.text("reads").casefold()
    if kind == "meter":
        del fields["kind"]
        if fields.pop("kva", 0) or fields.pop("kwh", 0):
            raise row.error("a meter has no rating. Clear kva and kwh, or correct the kind.")
    else:
        fields["kind"] = kind
        if "kva" not in fields:
            raise row.error("an inverter needs its rating. Fill in a column kva.")
    model = Meter if kind == "meter" else Inverter
    try:
        return model.model_validate(fields)
    except ValidationError as failure:
        raise InputError(
            *(
                f"{row.place}: {'.'.join(map(str, e['loc']))}: {explain(e, model, e['loc'])}"
                for e in failure.errors()
            )
        ) from None
