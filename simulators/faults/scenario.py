"""A scenario file: a list of named faults, and when each strikes."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated

from pydantic import Field

from orchestrator.campaign.bus_names import BusFinder
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.base import Section
from orchestrator.errors import InputError
from orchestrator.files.problems import did_you_mean
from orchestrator.files.yaml_file import YamlFile
from orchestrator.logs import get_logger
from orchestrator.protocol.clock import monotonic, sleep_until
from simulators.agents.machine import Machine
from simulators.faults.base import Fault
from simulators.faults.host import HostFault
from simulators.faults.plant import LoadStep, PlantFault


class Scenario(Section):
    faults: tuple[Annotated[HostFault | PlantFault, Field(discriminator="kind")], ...] = ()


def read_scenario(path: Path, campaign: Campaign) -> Scenario:
    file = YamlFile(path)
    scenario = file.validate(Scenario)
    finder = BusFinder(campaign.grid)
    problems = [
        f"{file.place(('faults', index, key))}: {cause}"
        for index, fault in enumerate(scenario.faults)
        for key, cause in _misfits(fault, campaign, finder)
    ]
    if problems:
        raise InputError(*problems)
    return Scenario(
        faults=tuple(
            fault.model_copy(update={"bus": finder.find(fault.bus)})
            if isinstance(fault, LoadStep)
            else fault
            for fault in scenario.faults
        )
    )


def _misfits(fault: Fault, campaign: Campaign, finder: BusFinder) -> Iterator[tuple[str, str]]:
    ids = [device.id for device in campaign.devices]
    if fault.agent is not None and fault.agent not in ids:
        yield (
            "agent",
            f"the campaign has no device {fault.agent!r}.{did_you_mean(fault.agent, ids)}",
        )
    if isinstance(fault, LoadStep):
        bus = finder.find(fault.bus)
        if bus is None:
            yield "bus", finder.why_not(fault.bus)
        elif all(load.bus != bus for load in campaign.grid.loads):
            yield "bus", f"bus {bus!r} has no load to step. Choose one that has."


async def play(
    scenario: Scenario,
    hosts: Mapping[str, Machine],
    apply_plant_fault: Callable[[PlantFault], AbstractContextManager[object]],
) -> None:
    """Strike with each fault at its time. Returns only if every fault has an end."""
    async with asyncio.TaskGroup() as tasks:
        for fault in scenario.faults:
            if isinstance(fault, HostFault):
                tasks.create_task(strike(fault, partial(_on_hosts, fault, hosts)))
            else:
                tasks.create_task(strike(fault, partial(apply_plant_fault, fault)))


async def strike(fault: Fault, in_force: Callable[[], AbstractContextManager[object]]) -> None:
    log = get_logger(**fault.model_dump(include={"kind", "agent"}))
    begin_s = monotonic() + fault.at_s
    while True:
        await sleep_until(begin_s)
        log.info("fault_began")
        with in_force():
            await (asyncio.sleep(fault.for_s) if fault.for_s else asyncio.Future())
        log.info("fault_ended")
        if fault.every_s is None:
            return
        begin_s += fault.every_s


@contextmanager
def _on_hosts(fault: HostFault, hosts: Mapping[str, Machine]) -> Iterator[None]:
    with ExitStack() as stack:
        for host in hosts.values() if fault.agent is None else [hosts[fault.agent]]:
            stack.enter_context(host.under_fault(fault))
        yield
