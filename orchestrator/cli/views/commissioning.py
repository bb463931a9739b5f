"""The dialogue of `gridprobe agent --commission`."""

import asyncio
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import yaml
from rich.console import Console
from rich.table import Table
from rich.text import Text

from orchestrator.agent.device import Device
from orchestrator.agent.driver import DeviceError, MeterDriver
from orchestrator.agent.drivers import commissioning
from orchestrator.agent.drivers.commissioning import Noise, Response
from orchestrator.agent.drivers.config import AgentConfig
from orchestrator.agent.drivers.gateway import open_device
from orchestrator.agent.drivers.plugin import Commissionable
from orchestrator.agent.drivers.pmu.angles import with_pmu
from orchestrator.protocol.messages import Capability, PhaseValues

PATIENCE_S = 60.0
MARGIN = 1.5

console = Console(markup=False, highlight=False)


async def commission_device(config: AgentConfig[Any], *, consented: bool) -> None:
    async with open_device(config) as driver, with_pmu(driver, config.pmu) as measuring:
        device = Device(measuring, PATIENCE_S)
        await device.restore()
        if isinstance(driver, Commissionable):
            _show(await driver.describe())
        _show({f"Phase {x.phase}".strip(): _reading(x) for x in await device.measure()})
        noise = await commissioning.measure_noise(device)
        entry, changes = _campaign_entry(config.id, noise), {}
        try:
            if device.is_inverter and (response := await _step(device, config, noise, consented)):
                assert response.settled_s is not None
                entry["response_s"] = math.ceil(10 * MARGIN * response.settled_s) / 10
                changes = _config_changes(driver, config, response)
        finally:
            _show_yaml("In the campaign, on this device's entry:", entry)
        if changes:
            _show_yaml("In the agent's file:", changes)


async def _step(
    device: Device, config: AgentConfig[Any], noise: Noise, consented: bool
) -> Response | None:
    capability = await device.capability()
    _show({"Capability": _capability(capability)})
    step = commissioning.choose_step(capability, config.limits, noise)
    console.print(
        f"The test holds {step.p_kw:.4g} kW and {step.q_kvar:.4g} kvar for at most "
        f"{commissioning.LONGEST_STEP_S:g} s, then restores the present settings."
    )
    if not (consented or await _ask("Make this step? [y/N] ")):
        console.print("No step was made, so sign and delay are unknown. Consent with --yes.")
        return None
    nominal = capability.nominal
    response = await commissioning.measure_step(device, config.limits, noise, nominal, step)
    _show(_findings(response))
    if response.settled_s is None:
        raise DeviceError(
            "The net injection did not follow the step. Check that the meter is at the point of "
            "coupling, and whether another mode, such as volt-var, overrides the setpoint."
        )
    return response


async def _ask(question: str) -> bool:
    """Reads through the event loop, so that Ctrl-C is obeyed."""
    if not sys.stdin.isatty():
        return False
    console.print(question, end="")
    loop, typed = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(sys.stdin, typed.set)
    try:
        await typed.wait()
    finally:
        loop.remove_reader(sys.stdin)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def _findings(response: Response) -> dict[str, str]:
    def axis(asked: float, seen: float, unit: str) -> str:
        if not asked:
            return "not stepped, so its sign is unchecked"
        return f"asked {asked:+.4g} {unit}, saw {seen:+.4g}" + (": REVERSED" * (asked * seen < 0))

    asked, seen = response.asked_kva, response.seen_kva
    findings = {
        "Active power": axis(asked.real, seen.real, "kW"),
        "Reactive power": axis(asked.imag, seen.imag, "kvar"),
        "Voltage": f"{response.u_change_pu:+.5f} pu",
        "Settled after": "never" if response.settled_s is None else f"{response.settled_s:.2f} s",
    }
    if response.q_reversed:
        findings["Caution"] = (
            "the correction below blames the meter. If the voltage moved against the step, it is "
            "the inverter that takes reactive power with the other sign."
        )
    return findings


def _config_changes(
    driver: MeterDriver, config: AgentConfig[Any], response: Response
) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    if (response.p_reversed or response.q_reversed) and isinstance(driver, Commissionable):
        changes["device"] = driver.corrections(
            p_reversed=response.p_reversed, q_reversed=response.q_reversed
        )
    if (needed_s := math.ceil(2 * response.write_s)) > config.limits.device_timeout_s:
        changes["limits"] = {"device_timeout_s": needed_s}
    return changes


def _campaign_entry(device_id: str, noise: Noise) -> dict[str, Any]:
    figures = {
        "u_noise_pu": noise.u_pu,
        "theta_noise_deg": noise.theta_deg,
        "power_noise_kw": noise.power_kw,
        "u_resolution_pu": noise.u_resolution_pu,
        "power_resolution_kw": noise.power_resolution_kw,
    }
    # A zero would claim a perfect sensor, where the reading merely never changed.
    rounded = {key: float(f"{value:.2g}") for key, value in figures.items() if value}
    return {"id": device_id, "has_angle": noise.theta_deg is not None, **rounded}


def _reading(values: PhaseValues) -> str:
    parts: Sequence[tuple[float | None, str]] = (
        (values.u_pu, "pu"),
        (values.theta_deg, "deg"),
        (values.p_kw, "kW"),
        (values.q_kvar, "kvar"),
    )
    return ", ".join(f"no {unit}" if x is None else f"{x:.5g} {unit}" for x, unit in parts)


def _capability(now: Capability) -> str:
    return (
        f"{now.kva:g} kVA; {now.p_min_kw:g} to {now.p_max_kw:g} kW; "
        f"{now.q_min_kvar:g} to {now.q_max_kvar:g} kvar; "
        f"now {now.nominal.p_kw:g} kW and {now.nominal.q_kvar:g} kvar"
    )


def _show(facts: Mapping[str, str]) -> None:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", min_width=32)
    for heading, fact in facts.items():
        table.add_row(Text(heading), Text(fact))
    console.print(table)


def _show_yaml(heading: str, keys: dict[str, Any]) -> None:
    console.print(f"\n# {heading}\n{yaml.safe_dump(keys, sort_keys=False)}", end="")
