"""How reports, results and campaigns are held in the database: as compressed JSON."""

import dataclasses
import json
import zlib
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel
from pydantic_core import to_json

from orchestrator.campaign.model import Campaign
from orchestrator.grid import feeder

M = TypeVar("M", bound=BaseModel)

_FEEDER_PARTS = {
    name: part for name, part in vars(feeder).items() if dataclasses.is_dataclass(part)
}


def pack(document: BaseModel) -> bytes:
    return zlib.compress(to_json(document.model_dump(), inf_nan_mode="constants"))


def unpack(model: type[M], content: bytes) -> M:
    return model.model_validate_json(zlib.decompress(content))


def pack_campaign(campaign: Campaign) -> bytes:
    """With its feeder, exact to the bit, since the files may have changed by a replay."""
    document = {"campaign": campaign.model_dump(mode="json"), "grid": _plain(campaign.grid)}
    return zlib.compress(json.dumps(document).encode())


def unpack_campaign(content: bytes) -> Campaign:
    document = json.loads(zlib.decompress(content))
    return Campaign.model_validate(document["campaign"] | {"grid": _rebuilt(document["grid"])})


def _plain(value: Any) -> Any:
    """JSON, with a tag on whatever JSON has no form for. Tuples become lists."""
    if dataclasses.is_dataclass(value):
        fields = {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {type(value).__name__: fields}
    match value:
        case np.ndarray():
            return {"array": [value.real.tolist(), value.imag.tolist()]}
        case complex():
            return {"complex": [value.real, value.imag]}
        case np.generic():
            return value.item()
        case frozenset():
            return {"set": sorted(value)}
        case Mapping():
            return {"mapping": {key: _plain(item) for key, item in value.items()}}
        case tuple() | list():
            return [_plain(item) for item in value]
    return value


def _rebuilt(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_rebuilt(item) for item in value)
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        array = np.array(content[0], dtype=complex)
        array.imag = content[1]
        return array
    if tag == "complex":
        return complex(*content)
    if tag == "set":
        return frozenset(content)
    items = {key: _rebuilt(item) for key, item in content.items()}
    return items if tag == "mapping" else _FEEDER_PARTS[tag](**items)  # type: ignore[operator]
