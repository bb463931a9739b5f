"""Faults of the devices and of the feeder, for a scenario file."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal, TypeVar

from pydantic import Field, PositiveFloat

from simulators.faults.base import Fault

if TYPE_CHECKING:
    from simulators.live import LivePlant

T = TypeVar("T")


class StuckSensor(Fault):
    """The device goes on reporting what it read when the fault struck."""

    kind: Literal["stuck_sensor"] = "stuck_sensor"


class SlowInverter(Fault):
    """The inverter takes longer to reach a setpoint than the campaign says."""

    kind: Literal["slow_inverter"] = "slow_inverter"
    response_s: PositiveFloat


class Cloud(Fault):
    """PV loses a share of its sunlight, whatever its setpoint."""

    kind: Literal["cloud"] = "cloud"
    share: float = Field(default=0.7, gt=0, le=1)


class LoadStep(Fault):
    """A bus draws this much more, at 1 pu."""

    kind: Literal["load_step"] = "load_step"
    agent: None = None
    bus: str
    p_kw: float = 0.0
    q_kvar: float = 0.0


PlantFault = StuckSensor | SlowInverter | Cloud | LoadStep


@contextmanager
def striking(live: "LivePlant", fault: PlantFault) -> Iterator[None]:
    """The fault lasts as long as the block. Faults may overlap, and end in any order."""
    struck = [device.id for device in live.campaign.devices if fault.agent in (None, device.id)]
    inverters = [live.inverters[x] for x in struck if x in live.inverters]
    match fault:
        case LoadStep():
            live.step_load(fault.bus, complex(fault.p_kw, fault.q_kvar))
            yield
            live.step_load(fault.bus, -complex(fault.p_kw, fault.q_kvar))
        case StuckSensor():
            with _added([(live.frozen[name], live.measure(name)) for name in struck]):
                yield
        case SlowInverter():
            with _added([(inverter.responses_s, fault.response_s) for inverter in inverters]):
                yield
        case Cloud():
            with _added([(inverter.shades, fault.share) for inverter in inverters]):
                yield


@contextmanager
def _added(entries: list[tuple[list[T], T]]) -> Iterator[None]:
    for effects, effect in entries:
        effects.append(effect)
    yield
    for effects, effect in entries:
        effects.remove(effect)
