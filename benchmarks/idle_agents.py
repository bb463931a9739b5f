"""Real agents on devices that answer at once, many to a process."""

import asyncio
import gc
import time
from contextlib import AsyncExitStack
from multiprocessing.synchronize import Event

from benchmarks.step_log import StepLog
from orchestrator.agent.agent import Agent
from orchestrator.agent.limits import AgentLimits
from orchestrator.logs import configure_logging
from orchestrator.protocol.broker import Broker
from orchestrator.protocol.messages import Capability, PhaseValues, Setpoint
from orchestrator.protocol.mqtt import MqttLink

VALUES = (PhaseValues(phase="", u_pu=1.0, theta_deg=0.0, p_kw=1.0, q_kvar=0.0),)
BOX = {"p_min_kw": -100, "p_max_kw": 100, "q_min_kvar": -100, "q_max_kvar": 100}
CAPABILITY = Capability(kva=100, nominal=Setpoint(p_kw=0, q_kvar=0), **BOX)


class InstantInverter:
    def __init__(self, steps: memoryview) -> None:
        self._steps = steps

    async def measure(self) -> tuple[PhaseValues, ...]:
        return VALUES

    async def capability(self) -> Capability:
        return CAPABILITY

    async def apply(self, setpoint: Setpoint, *, slot: int, revert_after_s: float) -> None:
        self._steps[slot - 1] = time.time()
        await asyncio.sleep(0)  # as any driver does, once its request is on the wire

    async def restore(self) -> None:
        self._steps[-1] = time.time()
        await asyncio.sleep(0)


def serve_agents(
    ready: Event, ids: list[str], broker: Broker, log: StepLog, feeder: str, per_link: int
) -> None:
    # One core does the voltage watching of them all, so each watches less often in a large fleet.
    limits = AgentLimits(kva=100, min_rest_s=0, watch_every_s=0.2 * max(1, len(ids) / 500))

    async def serve() -> None:
        async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
            pool = [await stack.enter_async_context(MqttLink(broker)) for _ in ids[::per_link]]
            for number, agent_id in enumerate(ids):
                agent = Agent(
                    feeder=feeder,
                    agent_id=agent_id,
                    driver=InstantInverter(log.of(agent_id)),
                    limits=limits,
                    link=pool[number // per_link],
                    disk={},
                )
                tasks.create_task(agent.run())
            while not all(link.connected for link in pool):  # noqa: ASYNC110
                await asyncio.sleep(0.1)
            gc.freeze()  # as `gridprobe agent` does
            ready.set()

    configure_logging("error")
    asyncio.run(serve())
