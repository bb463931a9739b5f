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
from orchestrator.agent.driver import DeviceError, InverterDriver, MeterDriver
from orchestrator.agent.drivers.commissioning.noise import Noise, StatesResolution, measure_noise
from orchestrator.agent.drivers.commissioning.step import Stepper
from orchestrator.agent.drivers.commissioning.trial import Trial
from orchestrator.agent.drivers.commissioning.whole_setpoints import WholeSetpoints
from orchestrator.agent.drivers.config import AgentConfig
from orchestrator.agent.drivers.der.settings import DeviceSettings
from orchestrator.agent.drivers.gateway import open_device
from orchestrator.agent.drivers.plugin import Commissionable
from orchestrator.agent.drivers.pmu.angles import with_pmu
from orchestrator.agent.drivers.provable import Provable
from orchestrator.agent.recovery import LONGEST_SETTLING_S
from orchestrator.protocol.messages import PhaseValues

DEVICE_TIMEOUT_S = 60.0

console = Console(markup=False, highlight=False)


async def commission_device(config: AgentConfig[Any], *, consented: bool) -> None:
    async with open_device(config) as driver, with_pmu(driver, config.pmu) as measuring:
        device, subject = Device(measuring, DEVICE_TIMEOUT_S), _subject(driver)
        await device.restore()
        if isinstance(driver, Commissionable):
            verdicts = await subject.describe_controls() if subject else {}  # those come last
            _show({k: fact for k, fact in (await driver.describe()).items() if k not in verdicts})
        _show({f"Phase {x.phase}".strip(): _reading(x) for x in await device.measure()})
        noise = await _noise(device, driver, config)
        entry, changes, trial = _campaign_entry(config, noise), {}, None
        try:
            if subject and await _may_test(device, subject, config, consented):
                stepper = Stepper(device, subject, config.limits, noise)
                trial = Trial(subject, stepper, config.limits, noise, lambda k, v: _show({k: v}))
                await trial.run()
        finally:
            if trial:
                changes = _config_changes(driver, config, trial)
                if response_s := trial.stepper.response_s:
                    entry["response_s"] = math.ceil(10 * response_s) / 10
            if subject:
                _show(await subject.describe_controls())
            _show_yaml("In the campaign, on this device's entry:", entry)
            if changes:
                _show_yaml("In the agent's file:", changes)
        if subject and (not trial.usable if trial else consented):
            raise DeviceError(
                "No control was proved, so this inverter serves only as a meter. The causes, and "
                "what to do, are above."
            )


def _subject(driver: MeterDriver) -> Provable | None:
    if isinstance(driver, Provable):
        return driver
    return WholeSetpoints(driver) if isinstance(driver, InverterDriver) else None


async def _noise(device: Device, driver: MeterDriver, config: AgentConfig[Any]) -> Noise:
    if not isinstance(driver, StatesResolution):
        return await measure_noise(device)
    u_step_pu, power_step_kw = await driver.resolution()
    pmu_gives_magnitude = config.pmu and config.pmu.nominal_v
    return await measure_noise(device, None if pmu_gives_magnitude else u_step_pu, power_step_kw)


async def _may_test(
    device: Device, subject: Provable, config: AgentConfig[Any], consented: bool
) -> bool:
    await device.check_nominal(settled=True)
    if device.discrepancy:
        raise DeviceError(
            f"The inverter is not back from its last probe: {device.discrepancy}. Check it on "
            f"site. If it is as it should be, delete {config.state_dir / 'driver' / 'found.json'}."
        )
    try:
        candidates = await subject.candidates()
    except DeviceError as error:
        console.print(f"No control can be tested: {error}.")
        return False
    if not (candidates and config.limits.kva):
        console.print("No control can be tested." + " Set `limits.kva`." * bool(candidates))
        return False
    now, kva = candidates[0].nominal, min(candidates[0].kva, config.limits.kva)
    console.print(
        f"It gives {now.p_kw:.4g} kW and {now.q_kvar:.4g} kvar now. The test moves one control at "
        f"a time, each way, by {kva / 10:.3g} kW or kvar (up to three times that to cross zero), "
        f"for at most {LONGEST_SETTLING_S:g} s. It lets each revert timer run out once, and "
        "restores the inverter after every step."
    )
    if consented or await _ask("Make these steps? [y/N] "):
        return True
    console.print("No step was made, so nothing is proved. Consent with --yes.")
    return False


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


def _config_changes(driver: MeterDriver, config: AgentConfig[Any], trial: Trial) -> dict[str, Any]:
    device: dict[str, Any] = {}
    if any(trial.meter_reversed.values()) and isinstance(driver, Commissionable):
        p_reversed = trial.meter_reversed.get(False, False)
        # A current transformer that is the wrong way round reverses both.
        q_reversed = trial.meter_reversed.get(True, p_reversed)
        device |= driver.corrections(p_reversed=p_reversed, q_reversed=q_reversed)
    if trial.reversed_points:
        device |= trial.subject.reversal(trial.reversed_points)
    changes: dict[str, Any] = {"device": device} if device else {}
    if (needed_s := math.ceil(2 * trial.stepper.write_s)) > config.limits.device_timeout_s:
        changes["limits"] = {"device_timeout_s": needed_s}
    return changes


def _campaign_entry(config: AgentConfig[Any], noise: Noise) -> dict[str, Any]:
    figures = {
        "u_noise_pu": noise.u_pu,
        "theta_noise_deg": noise.theta_deg,
        "power_noise_kw": noise.power_kw,
        "u_resolution_pu": noise.u_resolution_pu,
        "power_resolution_kw": noise.power_resolution_kw,
    }
    # A zero would claim a perfect sensor, where the reading merely never changed.
    rounded = {key: float(f"{value:.2g}") for key, value in figures.items() if value}
    entry: dict[str, Any] = {"id": config.id, "has_angle": noise.theta_deg is not None}
    if isinstance(device := config.device, DeviceSettings):
        if device.phases != "balanced" and len(wired := set(device.phases) - {"unwired"}) < 3:
            entry["phases"] = sorted(wired)
        entry |= {"reads": "output"} if device.reads == "output" else {}
    return entry | ({"scada": True} if config.scada else {}) | rounded


def _reading(values: PhaseValues) -> str:
    parts: Sequence[tuple[float | None, str]] = (
        (values.u_pu, "pu"),
        (values.theta_deg, "deg"),
        (values.p_kw, "kW"),
        (values.q_kvar, "kvar"),
    )
    return ", ".join(f"no {unit}" if x is None else f"{x:.5g} {unit}" for x, unit in parts)


def _show(facts: Mapping[str, str]) -> None:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", min_width=32)
    for heading, fact in facts.items():
        table.add_row(Text(heading), Text(fact))
    console.print(table)


def _show_yaml(heading: str, keys: dict[str, Any]) -> None:
    console.print(f"\n# {heading}\n{yaml.safe_dump(keys, sort_keys=False)}", end="")
