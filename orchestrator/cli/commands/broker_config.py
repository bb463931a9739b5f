"""`gridprobe broker-config`: a secured Mosquitto for some campaigns."""

from pathlib import Path
from typing import Annotated, Literal

import typer

app = typer.Typer()


@app.command("broker-config")
def broker_config(
    campaigns: Annotated[
        list[Path],
        typer.Argument(
            metavar="CAMPAIGN...", help="Every campaign on this broker, or their folder."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("secrets"),
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A name or address by which clients reach the broker; repeat for more. "
            "With none, the broker listens on loopback only.",
        ),
    ] = None,
    port: Annotated[int, typer.Option(min=1, max=65535)] = 8883,
    listen: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="The address to bind; with --host, all by default."),
    ] = None,
    auth: Annotated[
        Literal["certificate", "password"], typer.Option(help="How clients prove who they are.")
    ] = "certificate",
    renew: Annotated[
        list[str] | None,
        typer.Option(metavar="IDENTITY", help="Revoke these credentials, and issue new ones."),
    ] = None,
) -> None:
    """Write Mosquitto's configuration and ACLs, and credentials for every device.

    Run it again when devices change: existing credentials are kept.

    Example: gridprobe broker-config north-12.yaml --host mqtt.example.org
    """
    from orchestrator.provisioning.folder import Listener, provision
    from orchestrator.service.fleet.campaign_files import CampaignFiles

    fleet = {
        c.name: [device.id for device in c.devices] for c in CampaignFiles(campaigns).campaigns
    }
    hosts = [*(host or []), "localhost", "127.0.0.1"]
    address = listen or ("0.0.0.0" if host else "127.0.0.1")
    changes = provision(out, fleet, Listener(hosts, address, port, auth), renew or ())
    for identity in changes.withdrawn:
        typer.echo(f"Revoked {identity}, which is in none of these campaigns.")
    typer.echo(
        f"Issued {len(changes.issued)} credentials in {out / 'clients'}. Give each device its own "
        f"folder, and keep {out / 'authority'} safe.\n\n"
        "Start or restart the broker, as a user who can read its folder, and then the service:\n"
        f"  mosquitto -c {out / 'broker' / 'mosquitto.conf'}\n"
        f"  gridprobe run {' '.join(map(str, campaigns))} --broker mqtts://{hosts[0]}:{port} "
        f"--credentials {out / 'clients' / 'service'}"
    )
