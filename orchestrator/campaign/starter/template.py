"""A campaign as commented YAML, and its JSON Schema."""

import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel

from orchestrator.campaign.model import Campaign, CampaignFile
from orchestrator.campaign.sections.devices import Inverter, Meter

_COMMENT_COLUMN = 30
_UNCERTAINTY_KEYS = (
    *("u_noise_pu", "u_bias_pu", "power_noise_kw", "power_gain"),
    *("source_error_pu", "line_error", "transformer_error"),
)


def campaign_yaml(campaign: Campaign, folder: Path) -> str:
    """The text of a starter campaign, with paths that hold from `folder`."""
    sections = [
        ["# A gridprobe campaign. `gridprobe schema` prints every key, for editors too."],
        _header(campaign, folder),
        [
            _line("data", campaign.data, "phasor, if the devices read voltage angles too"),
            _line("slots", campaign.slots, "sets of setpoints in one cycle"),
            _line("slot_s", campaign.slot_s, "at least as long as the devices take to settle"),
            _line("dispatch_every_min", campaign.dispatch_every_min, "a report is out before each"),
        ],
        _devices(campaign, folder),
        [
            "# Past meter data, in a file or a folder that grows, sharpens every estimate.",
            "# meter_history: meter-data",
        ],
        [
            "# One standard deviation each, where learning starts; 0 switches a term off.",
            "# These fit an inverter's own sensors. Put in your own figures, here or on a device.",
            *_section("uncertainty", campaign.uncertainty, _UNCERTAINTY_KEYS),
        ],
        [
            "# What a probe may do to the voltage at any bus.",
            *_section("limits", campaign.limits, ("u_min_pu", "u_max_pu", "u_step_pu")),
        ],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"


def campaign_schema() -> dict[str, Any]:
    schema = CampaignFile.model_json_schema()
    for device in (Meter, Inverter):  # editors take a bare 844 for a number; the loader does not
        schema["$defs"][device.__name__]["properties"]["bus"]["type"] = ["string", "number"]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _header(campaign: Campaign, folder: Path) -> Iterator[str]:
    yield _line("name", campaign.name, "names the feeder in MQTT topics and reports")
    yield _line("feeder", _relative(campaign.feeder, folder), "relative to this file")
    if campaign.base_kv:
        yield _line("base_kv", campaign.base_kv, "line to line")
    if campaign.accept_disagreements:
        yield f"accept_disagreements: {json.dumps(campaign.accept_disagreements)}"


def _devices(campaign: Campaign, folder: Path) -> Iterator[str]:
    if campaign.device_table:
        table = _relative(campaign.device_table, folder)
        yield _line("device_table", table, "read afresh with the campaign")
        return
    yield "# Measured, not controlled. With `line: NAME`, a meter reads the flow into that line."
    yield "meters:"
    yield from map(_device, campaign.meters)
    yield ""
    yield "# Measured and stepped. kind is battery or pv; kva is the total over its phases."
    yield "# `reads: output` is for an inverter with no meter at its site."
    yield "inverters:"
    yield from map(_device, campaign.inverters)


def _device(device: Meter) -> str:
    given = device.model_dump(mode="json", exclude_defaults=True, exclude={"id", "bus"})
    keys = sorted(given, key=lambda key: key not in ("kind", "kva"))
    rest = "".join(f", {key}: {_scalar(given[key])}" for key in keys)
    return f"  - {{id: {_scalar(device.id)}, bus: {_quoted(device.bus)}{rest}}}"


def _section(name: str, section: BaseModel, keys: Iterable[str]) -> Iterator[str]:
    yield f"{name}:"
    for key in keys:
        description = type(section).model_fields[key].description or ""
        yield _line(f"  {key}", getattr(section, key), " ".join(description.split()))


def _line(key: str, value: object, comment: str) -> str:
    setting = f"{key}: {_scalar(value)}"
    return f"{setting:<{_COMMENT_COLUMN - 2}}  # {comment}" if comment else setting


def _scalar(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text: str = yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, width=10_000)
    return text.strip()[1:-1]


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)


def _relative(path: Path, folder: Path) -> str:
    """Absolute where the two share only the root, as they will hardly be moved together."""
    folder = folder.resolve()
    if path.parts[:2] != folder.parts[:2]:
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()
