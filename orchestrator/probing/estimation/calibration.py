"""All that one cycle hands to the next, and its form in the store."""

import io
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from datetime import UTC, datetime
from json import dumps, loads
from typing import Any
from zipfile import BadZipFile

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.errors import InputError
from orchestrator.probing.learning.evidence import Evidence
from orchestrator.probing.learning.names import DIGEST_MARK, equipment_names
from orchestrator.probing.learning.profiles import Profiles
from orchestrator.probing.learning.snapshot import Snapshot
from orchestrator.probing.learning.steps import Steps
from orchestrator.probing.learning.supply_log import SupplyLog
from orchestrator.probing.learning.variances import Variances
from orchestrator.probing.placement import Placement

FORMAT = 2
LONG_AGO = datetime.fromtimestamp(0, UTC)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What all cycles up to `at` have shown, and the meter history so far."""

    at: datetime = LONG_AGO
    cycles: int = 0
    settled: Evidence = field(default_factory=Evidence.none)
    """Evidence that no meter data can revise: from contrasts, and from means that it covers."""
    tracked: Evidence = field(default_factory=Evidence.none)
    """From the other cycles' means. It rests on the loads' prior, and gives way to meter data."""
    pending: tuple[Snapshot, ...] = ()
    """Those other cycles, as far back as meter data may still come."""
    variances: Variances = field(default_factory=Variances)
    levels: tuple[tuple[float, float], ...] = ()
    """The time and the feeder's level of recent cycles."""
    profiles: Profiles | None = None
    meters_until_s: float = 0.0
    """The end of the last meter interval that was taken in."""
    meters_taken_s: float = 0.0
    leads: tuple[tuple[str, str], ...] = ()
    """The kind and subject of each fault that the last cycle named, or nearly named."""
    unmarked: bool = False
    """Its names are of format 1, and lack their digests."""
    supply: SupplyLog = field(default_factory=dict)
    steps: Steps = field(default_factory=Steps)

    def settled_for(self, campaign: Campaign) -> Evidence:
        if not self.unmarked:
            return self.settled
        names = equipment_names(Placement.of(campaign)).values()
        marked = {name.partition(DIGEST_MARK)[0]: name for kind in names for name in kind}
        return replace(self.settled, names=tuple(marked.get(x, x) for x in self.settled.names))

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {}
        tree = dumps(_packed(self, arrays)).encode()
        buffer = io.BytesIO()
        np.savez(buffer, format=FORMAT, tree=np.frombuffer(tree, dtype=np.uint8), **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Calibration":
        """Raises `InputError` for bytes that are damaged, or from a later release."""
        try:
            with np.load(io.BytesIO(data)) as saved:
                if saved["format"] > FORMAT:
                    raise InputError(
                        "This calibration is from a newer gridprobe. Upgrade to use it."
                    )
                if saved["format"] == 1:
                    return _from_format_1(saved)
                calibration: Calibration = _unpacked(loads(saved["tree"].tobytes()), saved)
                return calibration
        except _UNREADABLE as error:
            raise InputError(f"This calibration is damaged: {error!r}") from error


_PARTS = {x.__name__: x for x in (Calibration, Evidence, Profiles, Snapshot, Steps, Variances)}
_PLAIN = str, float
_UNREADABLE = (
    ValueError,
    KeyError,
    TypeError,
    OSError,
    EOFError,
    RuntimeError,
    BadZipFile,
    zlib.error,
)


def _packed(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON, with a tag on whatever JSON has no form for. The arrays are set aside."""
    if is_dataclass(value):
        parts = {each.name: _packed(getattr(value, each.name), arrays) for each in fields(value)}
        return {type(value).__name__: parts}
    match value:
        case np.ndarray():
            # The evidence is the bulk, and is whitened, so that single precision is ample.
            arrays[key := str(len(arrays))] = (
                value.astype(np.float32) if value.size > 9999 else value
            )
            return {"array": key}
        case datetime():
            return {"time": value.isoformat()}
        case Mapping():
            return {"mapping": {key: _packed(item, arrays) for key, item in value.items()}}
        case tuple():
            return [item if isinstance(item, _PLAIN) else _packed(item, arrays) for item in value]
    return value


def _unpacked(value: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(value, list):
        return tuple(
            item if isinstance(item, _PLAIN) else _unpacked(item, arrays) for item in value
        )
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content].astype(float)
    if tag == "time":
        return datetime.fromisoformat(content)
    items = {key: _unpacked(item, arrays) for key, item in content.items()}
    return items if tag == "mapping" else _PARTS[tag](**items)


def _from_format_1(saved: Mapping[str, Any]) -> Calibration:
    names = tuple(saved["names"].tolist())
    memory_h = np.full(len(names), np.inf)
    settled = Evidence(names, memory_h, saved["rows"].astype(float), saved["values"])
    at = datetime.fromisoformat(str(saved["at"]))
    return Calibration(at, int(saved["cycles"]), settled, unmarked=True)
