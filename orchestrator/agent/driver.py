"""What an agent needs of its device.

The agent makes one call at a time, and cancels a call that outlasts its timeout, so a driver must
be usable after a cancellation. It takes any exception as the device failing.
"""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from orchestrator.errors import GridprobeError
from orchestrator.protocol.messages import Capability, PhaseValues, Setpoint


class DeviceError(GridprobeError):
    """The device did not answer, or did not do as it was told."""


class MeterDriver(Protocol):
    """The driver of a device that only measures."""

    async def measure(self) -> Sequence[PhaseValues]:
        """The present values of each phase, with None for whatever the device did not give."""


@runtime_checkable
class InverterDriver(MeterDriver, Protocol):
    """The driver of a device that also takes setpoints."""

    async def capability(self) -> Capability:
        """What the inverter can do now. Never called while a setpoint is in force."""

    async def apply(self, setpoint: Setpoint, *, slot: int, revert_after_s: float) -> None:
        """Hold `setpoint`, and set the device's own timer to drop it should the agent die."""

    async def restore(self) -> None:
        """Undo whatever `apply` did, in this process or an earlier one; else change nothing."""


@runtime_checkable
class VerifyingDriver(InverterDriver, Protocol):
    """An inverter that reads its own output, and so can tell whether it did as it was told."""

    async def check_following(self, *, settled: bool) -> str | None:
        """Why the probe must end, if it must. Called once a slot, straight after the sample.

        `settled` says that the plan expects it to have reached its setpoint by now.
        """

    async def check_nominal(self, *, settled: bool) -> str | None:
        """Why its output does not confirm the last `restore`, if it does not.

        `settled` says that it has had time to, and that its readings have caught up.
        """
