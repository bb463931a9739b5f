"""Fixtures for testing an agent or a driver inside a simulated feeder.

Pytest loads this wherever gridprobe is installed, so nothing heavy is imported until it is used.
The asynchronous fixtures need pytest-asyncio with `asyncio_mode = "auto"`.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from orchestrator.campaign.model import Campaign
    from orchestrator.protocol.broker import Broker
    from orchestrator.service.report import CycleReport
    from simulators.devices.sunspec.bench import Bench
    from simulators.devices.sunspec.meter import MeterMap
    from simulators.live import LivePlant


@pytest.fixture
def gridprobe_campaign() -> Campaign:
    """The 33-bus example with four short slots. Override it to use a campaign of your own."""
    from orchestrator.campaign.loader import load_campaign
    from simulators.demo import example_campaign

    quick = {"slots": 4, "slot_s": 0.5, "reply_timeout_s": 0.25}
    return load_campaign(example_campaign()).model_copy(update=quick)


@pytest.fixture
def gridprobe_outside() -> set[str]:
    """The ids of the agents that the test runs itself. Override it."""
    return set()


@pytest.fixture
def gridprobe_broker() -> Iterator[Broker]:
    """An MQTT broker on a free port of loopback; its `url` is for outside agents."""
    from orchestrator.protocol.embedded import embedded_broker

    with embedded_broker() as broker:
        yield broker


@pytest.fixture
async def gridprobe_plant(gridprobe_campaign: Campaign) -> LivePlant:
    """The simulated feeder with its devices, at noon."""
    from simulators.live import LivePlant
    from simulators.plant import NOON_S

    return LivePlant(gridprobe_campaign, time_of_cycle=lambda: NOON_S)


@pytest.fixture
async def gridprobe_bench(gridprobe_plant: LivePlant) -> AsyncIterator[Bench[MeterMap]]:
    """Every device as a SunSpec server, and the PMU, on free ports."""
    from simulators.devices.sunspec.bench import open_bench

    async with open_bench(gridprobe_plant, first_port=0, pmu_port=0) as bench:
        yield bench


@pytest.fixture
async def gridprobe_agents(
    gridprobe_plant: LivePlant, gridprobe_broker: Broker, gridprobe_outside: set[str]
) -> AsyncIterator[list[str]]:
    """The ids of the running agents: one for each device that is not in `gridprobe_outside`."""
    from simulators.agents.running import running_agents

    ids = [x.id for x in gridprobe_plant.campaign.devices if x.id not in gridprobe_outside]
    async with running_agents(gridprobe_plant, dict.fromkeys(ids, gridprobe_broker)):
        yield ids


@pytest.fixture
def gridprobe_cycle(
    gridprobe_campaign: Campaign,
    gridprobe_broker: Broker,
    gridprobe_agents: list[str],
    tmp_path: Path,
) -> Callable[[], Awaitable[CycleReport]]:
    """Await its call to run the real service for one cycle, and get the report."""
    from concurrent.futures import ThreadPoolExecutor

    from orchestrator.service.reporting.events import Event
    from orchestrator.service.run import open_service

    async def run_cycle() -> CycleReport:
        events: list[Event] = []
        with ThreadPoolExecutor(1) as executor:
            async with open_service(
                [gridprobe_campaign], gridprobe_broker, tmp_path / "gridprobe", executor=executor
            ) as service:
                with service.events.watching(events.append):
                    await service.run(now=True, cycles=1)
        return next(event.report for event in events if event.kind == "cycle")

    return run_cycle
