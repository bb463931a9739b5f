"""The fixtures come from the installed entry point, as they do for an outside project."""

import asyncio

import pytest

from orchestrator.agent.drivers.config import read_agent_config
from orchestrator.agent.drivers.gateway import run_agent


@pytest.fixture
def gridprobe_outside():
    return {"pv-9"}


async def test_an_outside_agent_takes_part_in_a_cycle(
    gridprobe_bench, gridprobe_broker, gridprobe_agents, gridprobe_cycle, gridprobe_plant, tmp_path
):
    assert "pv-9" not in gridprobe_agents
    gridprobe_bench.write_agent_configs(tmp_path, gridprobe_broker.url)
    outside = asyncio.create_task(run_agent(read_agent_config(tmp_path / "pv-9.yaml")))
    report = await gridprobe_cycle()
    outside.cancel()
    await asyncio.wait([outside])
    assert report.has_estimate, report.reason
    assert {agent.id: agent.role for agent in report.agents}["pv-9"] == "probing"
    true_kw = sum(gridprobe_plant.take_true_loads().values()).real
    total = report.estimate.total
    assert total.p_kw == pytest.approx(true_kw, abs=5 * total.p_sigma_kw)
