"""Where the broker is, and how to prove who we are to it."""

import ipaddress
import os
import ssl
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from orchestrator.errors import InputError

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


def agent_identity(feeder: str, agent: str) -> str:
    """The user name of an agent at the broker, and the name of its folder of credentials."""
    return f"{agent}@{feeder}"


@dataclass(frozen=True)
class Broker:
    """An MQTT broker's address, with the credentials for it. Make one with `Broker.at`."""

    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    @classmethod
    def at(
        cls, url: str, credentials: Path | None = None, *, allow_plain: bool = False
    ) -> "Broker":
        """The broker at a URL, with the secrets that go with it.

        Args:
            url: `mqtt://host:port` or `mqtts://host:port`.
            credentials: A folder that may hold `ca.crt`, `client.crt` with `client.key`, and
                `username` with `password`. GRIDPROBE_MQTT_USERNAME and GRIDPROBE_MQTT_PASSWORD
                stand in for the last two.
            allow_plain: Accept `mqtt://` beyond loopback.

        Raises:
            InputError: The URL or the credentials cannot be used.
        """
        scheme, host, port = _split(url)
        if credentials is not None and not credentials.is_dir():
            raise InputError(
                f"{credentials}: no such folder of credentials. `gridprobe broker-config` "
                "writes one for the service and for each device."
            )
        if scheme == "mqtt" and not (allow_plain or is_loopback(host)):
            raise InputError(
                f"broker {url}: plain MQTT beyond loopback lets anyone on the network command the "
                "inverters. Use mqtts://, or accept that with --allow-plain-mqtt."
            )
        username, password = _secret("username", credentials), _secret("password", credentials)
        if password is not None and username is None:
            raise InputError(
                "broker: there is a password but no user name. Put one in the file `username` "
                "among the credentials, or in GRIDPROBE_MQTT_USERNAME."
            )
        tls = _tls_context(credentials) if scheme == "mqtts" else None
        return cls(host, port, tls, username, password)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _split(url: str) -> tuple[str, str, int]:
    if "@" in url:  # and so the URL is not echoed
        raise InputError(
            "broker: the URL holds a user name or password, which other users of this machine can "
            "read. Use --credentials, or GRIDPROBE_MQTT_USERNAME and GRIDPROBE_MQTT_PASSWORD."
        )
    with suppress(KeyError, ValueError):
        parts = urlsplit(url)
        default_port = DEFAULT_PORTS[parts.scheme]
        if parts.hostname and parts.port != 0 and parts.path in ("", "/"):
            return parts.scheme, parts.hostname.encode("idna").decode(), parts.port or default_port
    raise InputError(f"broker {url!r}: write it as mqtt://host:port or mqtts://host:port.")


def _secret(name: str, credentials: Path | None) -> str | None:
    if credentials is None or not (credentials / name).exists():
        return os.environ.get(f"GRIDPROBE_MQTT_{name.upper()}")
    try:
        return (credentials / name).read_text(encoding="utf-8-sig").strip("\r\n")
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise InputError(f"{credentials / name}: cannot be read: {cause}.") from None


def _tls_context(credentials: Path | None) -> ssl.SSLContext:
    """Trusts `ca.crt` alone if there is one, and otherwise the system's authorities."""
    if credentials is None:
        return ssl.create_default_context()
    authority, certificate = credentials / "ca.crt", credentials / "client.crt"
    try:
        context = ssl.create_default_context(cafile=authority if authority.exists() else None)
        if certificate.exists():
            context.load_cert_chain(certificate, credentials / "client.key", password="")
    except OSError as error:
        raise InputError(
            f"{credentials}: cannot load the certificates ({error}). ca.crt, client.crt and "
            "client.key must be readable PEM files, and the key must have no pass phrase."
        ) from None
    return context
