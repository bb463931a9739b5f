"""The loading of a campaign with its feeder and devices, which reports every fault at once."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from orchestrator.campaign.bus_names import BusFinder
from orchestrator.campaign.device_checks import Entry, check_entries, on_feeder
from orchestrator.campaign.device_table import read_device_table
from orchestrator.campaign.model import Campaign, CampaignFile
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.errors import InputError
from orchestrator.files.paths import absolute, find_file, is_file, nearest_file
from orchestrator.files.problems import Problems
from orchestrator.files.yaml_file import YamlFile
from orchestrator.grid.feeder import Feeder
from orchestrator.grid.importers import read_feeder


def load_campaign(path: Path | str) -> Campaign:
    """A checked campaign with its feeder read.

    In the result, paths are absolute and the device table's rows are among the devices.

    Args:
        path: The campaign's YAML file. Paths in it are relative to this file.

    Raises:
        InputError: The campaign, its feeder or its device table cannot be used. `problems` has
            every fault, each with its file and line.
    """
    file, problems = YamlFile(Path(path)), Problems()
    settings = None
    with problems.collect():
        settings = file.validate(CampaignFile)

    # The rest works on the raw tree, so that one bad key does not hide the other faults.
    paths: dict[str, Path] = {}
    for key in ("feeder", "device_table"):
        with problems.collect():
            paths |= _named_file(file, key)
    feeder = None
    if "feeder" in paths:
        with problems.collect():
            feeder = _read_feeder(paths["feeder"], file)
    tabled: list[Meter] = []
    entries: list[Entry] = []
    if "device_table" in paths:
        tabled, entries = read_device_table(paths["device_table"], problems)
    check_entries([*_entries(file, settings), *entries], feeder, problems)
    problems.raise_any()

    assert settings and feeder
    for key in ("state_file", "meter_history"):  # they may be written later
        if name := getattr(settings, key):
            paths[key] = find_file(str(name), file.path.parent)
    located: dict[str, object] = {key: absolute(named) for key, named in paths.items()}
    if meter_map := settings.meter_data.map:
        meter_map = absolute(find_file(str(meter_map), file.path.parent))
        located["meter_data"] = settings.meter_data.model_copy(update={"map": meter_map})
    return with_grid(settings.model_copy(update=located), feeder, tabled)


def with_grid(settings: CampaignFile, feeder: Feeder, more: Sequence[Meter] = ()) -> Campaign:
    """Join checked settings and further devices to their feeder."""
    finder = BusFinder(feeder)
    devices = [
        on_feeder(d, finder.find(d.bus) or d.bus, feeder) for d in (*settings.devices, *more)
    ]
    fields = {name: getattr(settings, name) for name in settings.model_fields_set}
    fields["inverters"] = [device for device in devices if isinstance(device, Inverter)]
    fields["meters"] = [device for device in devices if not isinstance(device, Inverter)]
    return Campaign.model_validate(fields | {"grid": feeder})


def _named_file(file: YamlFile, key: str) -> dict[str, Path]:
    name = file.tree.get(key)
    if not isinstance(name, str):
        return {}
    path = find_file(name, file.path.parent)
    if not is_file(path):
        remedy = nearest_file(path) or " Paths are relative to the campaign file."
        raise InputError(f"{file.place((key,))}: there is no file {path}.{remedy}")
    return {key: path}


def _read_feeder(path: Path, file: YamlFile) -> Feeder | None:
    base_kv, accepted = file.tree.get("base_kv"), file.tree.get("accept_disagreements")
    try:
        kv = None if base_kv is None else float(base_kv)
    except (TypeError, ValueError):
        return None  # validation has reported it
    return read_feeder(
        path, kv, accept=list(map(str, accepted if isinstance(accepted, list) else ()))
    )


def _entries(file: YamlFile, settings: CampaignFile | None) -> Iterator[Entry]:
    for key in ("meters", "inverters"):
        listed = file.tree.get(key)
        for index, raw in enumerate(listed if isinstance(listed, list) else ()):
            if isinstance(raw, dict):
                id_, bus = (v if isinstance(v := raw.get(k), str) else "" for k in ("id", "bus"))
                device = getattr(settings, key)[index] if settings else None
                if not (device or raw.keys() & {"phases", "reads", "line"}):
                    device = Meter(id="unchecked", bus=bus)
                yield Entry(file.place((key, index)), id_, bus, device)
