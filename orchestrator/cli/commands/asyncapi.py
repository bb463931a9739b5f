"""`gridprobe asyncapi`: the agents' protocol, for code generators and documentation tools."""

import json

import typer

app = typer.Typer()


@app.command()
def asyncapi() -> None:
    """Print the MQTT protocol between service and agent as an AsyncAPI 3 document.

    Example: gridprobe asyncapi > asyncapi.json
    """
    from orchestrator.protocol.asyncapi import asyncapi_document

    typer.echo(json.dumps(asyncapi_document(), indent=2))
