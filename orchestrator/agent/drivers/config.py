"""The configuration file of `gridprobe agent`."""

from pathlib import Path
from typing import Annotated, Any, Generic

from pydantic import StringConstraints

from orchestrator.agent.drivers.plugin import S, Settings, driver_names, load_driver
from orchestrator.agent.drivers.pmu.angles import PmuSettings
from orchestrator.agent.limits import AgentLimits
from orchestrator.errors import InputError
from orchestrator.files.yaml_file import YamlFile
from orchestrator.protocol.topics import ID_PATTERN

DEFAULT_DRIVER = "sunspec"

TopicLevel = Annotated[str, StringConstraints(pattern=ID_PATTERN)]


class AgentConfig(Settings, Generic[S]):
    """The keys of an agent's YAML file."""

    feeder: TopicLevel
    """The campaign's `name`."""
    id: TopicLevel
    """The device's `id` in the campaign."""
    broker: str
    credentials: Path | None = None
    """This device's folder from `gridprobe broker-config`; relative to this file."""
    allow_plain_mqtt: bool = False
    state_dir: Path
    """For unsent readings, and the device's settings from before a probe."""
    limits: AgentLimits = AgentLimits()
    scada: bool = False
    """The device gives one value a cycle, so it is read once and not in every slot."""
    driver: str = DEFAULT_DRIVER
    device: S
    pmu: PmuSettings | None = None


def read_agent_config(path: Path) -> AgentConfig[Any]:
    file = YamlFile(path)
    keys = {str(key).lower(): key for key in file.tree}
    name = str(file.tree.get(keys.get("driver", "")) or DEFAULT_DRIVER).lower()
    if name not in driver_names():
        raise InputError(
            f"{file.place(('driver',))}: no driver named {name!r} is installed. "
            f"Installed: {', '.join(driver_names()) or 'none'}."
        )
    model: type[AgentConfig[Any]] = AgentConfig.__class_getitem__(load_driver(name).settings)  # type: ignore[assignment]
    config = file.validate(model)
    folder = path.resolve().parent
    credentials = config.credentials and folder / config.credentials.expanduser()
    state_dir = folder / config.state_dir.expanduser()
    if config.scada and config.limits.kva:
        raise InputError(
            f"{file.place(('scada',))}: a device that is read once a cycle cannot watch its "
            "voltage, so it may not probe. Delete this key, or `limits.kva`."
        )
    device = config.device
    device = device.located_in(folder) if isinstance(device, Settings) else device
    located = {"credentials": credentials, "state_dir": state_dir, "device": device}
    return config.model_copy(update={"driver": name, **located})
