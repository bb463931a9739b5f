"""`gridprobe schema`: the campaign file's JSON Schema."""

import json

import typer

app = typer.Typer()


@app.command()
def schema() -> None:
    """Print the JSON Schema of a campaign file, for completion and checks in an editor.

    Example: gridprobe schema > campaign.schema.json
    """
    from orchestrator.campaign.starter.template import campaign_schema

    typer.echo(json.dumps(campaign_schema(), indent=2))
