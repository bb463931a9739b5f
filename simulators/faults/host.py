"""The faults of the machine that an agent runs on: its network, its clock and its process."""

from typing import Annotated, Literal

from pydantic import Field

from simulators.faults.base import Fault

Share = Annotated[float, Field(ge=0, le=1)]
Delay = Annotated[float, Field(ge=0, le=86_400)]
Shift = Annotated[float, Field(ge=-3e9, le=3e9)]


class Loss(Fault):
    """A share of the messages, each way, never arrives."""

    kind: Literal["loss"] = "loss"
    share: Share


class Latency(Fault):
    """Each message is held up. With jitter, messages overtake each other."""

    kind: Literal["delay"] = "delay"
    delay_s: Delay
    jitter_s: Delay = 0.0


class Duplication(Fault):
    """A share of the messages arrives a second time, up to `within_s` later."""

    kind: Literal["duplication"] = "duplication"
    share: Share = 1.0
    within_s: Delay = 1.0


class Partition(Fault):
    """The connection is down."""

    kind: Literal["partition"] = "partition"


class Crash(Fault):
    """The process dies with no clean-up, and starts afresh when the fault ends."""

    kind: Literal["crash"] = "crash"


class ClockSkew(Fault):
    """The wall clock is ahead by `offset_s` while the fault lasts."""

    kind: Literal["clock_skew"] = "clock_skew"
    offset_s: Shift


class ClockJump(Fault):
    """The wall clock jumps forward by `by_s`, and stays there."""

    kind: Literal["clock_jump"] = "clock_jump"
    by_s: Shift


NetworkFault = Loss | Latency | Duplication | Partition
HostFault = NetworkFault | Crash | ClockSkew | ClockJump
