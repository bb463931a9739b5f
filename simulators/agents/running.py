"""One real agent for each simulated device, in this process, with a scenario's faults."""

import asyncio
from collections.abc import AsyncIterator, Container, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any

from orchestrator.errors import InputError
from orchestrator.protocol.broker import Broker
from orchestrator.protocol.mqtt import MqttLink
from simulators.agents.drivers import driver_for, limits_for
from simulators.agents.host import Host
from simulators.faults.host import HostFault
from simulators.faults.plant import striking
from simulators.faults.scenario import Scenario, play
from simulators.live import LivePlant


@asynccontextmanager
async def running_agents(
    live: LivePlant, brokers: Mapping[str, Broker], scenario: Scenario | None = None, seed: int = 0
) -> AsyncIterator[None]:
    """Run an agent for each device id in `brokers`. Those with equal brokers share a connection."""
    campaign = live.campaign
    if scenario:
        _refuse_faults_of_absent_agents(scenario, brokers)
    async with AsyncExitStack() as stack:
        links = {
            broker: await stack.enter_async_context(MqttLink(broker))
            for broker in set(brokers.values())
        }
        hosts = {
            device.id: Host(
                feeder=campaign.name,
                agent_id=device.id,
                driver=driver_for(live, device),
                limits=limits_for(live, device),
                link=links[brokers[device.id]],
                disk={},
                seed=seed,
            )
            for device in campaign.devices
            if device.id in brokers
        }
        tasks = [asyncio.create_task(host.run()) for host in hosts.values()]
        if scenario:
            tasks.append(asyncio.create_task(play(scenario, hosts, partial(striking, live))))
        for task in tasks:
            task.add_done_callback(partial(_interrupt_on_failure, asyncio.current_task()))
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            for outcome in await asyncio.gather(*tasks, return_exceptions=True):
                if isinstance(outcome, Exception):
                    raise outcome


def _interrupt_on_failure(owner: asyncio.Task[Any] | None, task: asyncio.Task[None]) -> None:
    """A task group would do this too, but would wrap the owner's own errors in a group."""
    if owner and not task.cancelled() and task.exception():
        owner.cancel()


def _refuse_faults_of_absent_agents(scenario: Scenario, present: Container[str]) -> None:
    for fault in scenario.faults:
        if isinstance(fault, HostFault) and fault.agent and fault.agent not in present:
            raise InputError(
                f"The scenario's {fault.kind} cannot strike {fault.agent}, whose agent does not "
                "run in the simulator. Remove the fault, or run that agent here."
            )
