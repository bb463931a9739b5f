"""The protocol between service and agent as an AsyncAPI 3 document, from the message models."""

from typing import Any, get_args

from pydantic.json_schema import models_json_schema

from orchestrator.protocol import messages, topics, wire
from orchestrator.protocol.messages import Command, Event, Message

_FEEDER, _AGENT = "FEEDER", "AGENT"
_CHANNELS = {
    "commands": ("receive", topics.commands, get_args(Command)),
    "events": ("send", topics.events, get_args(Event)),
}


def asyncapi_document() -> dict[str, Any]:
    """Operations are as the agent sees them."""
    models: list[type[Message]] = [*get_args(Command), *get_args(Event)]
    limit = f"A message is at most {wire.MAX_MESSAGE_BYTES} bytes, and is never retained."
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "gridprobe agent",
            "version": str(Message().version),
            "description": f"{messages.__doc__}\n{limit}",
        },
        "defaultContentType": "application/json",
        "channels": {name: _channel(name) for name in _CHANNELS},
        "operations": {
            f"{action}_{name}": {
                "action": action,
                "channel": {"$ref": f"#/channels/{name}"},
                "bindings": {"mqtt": {"qos": 1, "retain": False}},
            }
            for name, (action, _, _) in _CHANNELS.items()
        },
        "components": {
            "messages": {
                model.__name__: {"payload": {"$ref": f"#/components/schemas/{model.__name__}"}}
                for model in models
            },
            "schemas": _schemas(models),
        },
    }


def _channel(name: str) -> dict[str, Any]:
    _, topic, models = _CHANNELS[name]
    level = f"It matches {topics.ID_PATTERN}"
    return {
        "address": topic(_FEEDER, _AGENT).replace(_FEEDER, "{feeder}").replace(_AGENT, "{agent}"),
        "description": topic.__doc__,
        "parameters": {
            "feeder": {"description": f"The campaign's name. {level}"},
            "agent": {"description": f"The device's id. {level}"},
        },
        "messages": {
            model.__name__: {"$ref": f"#/components/messages/{model.__name__}"} for model in models
        },
    }


def _schemas(models: list[type[Message]]) -> dict[str, Any]:
    _, definitions = models_json_schema(
        [(model, "validation") for model in models], ref_template="#/components/schemas/{model}"
    )
    schemas: dict[str, Any] = definitions["$defs"]
    for model in models:  # a default in Python, but on the wire it tells the messages apart
        schema = schemas[model.__name__]
        schema["required"] = ["kind", *schema.get("required", ())]
    return schemas
