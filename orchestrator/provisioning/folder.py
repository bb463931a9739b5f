"""The folder that `broker-config` writes, and brings up to date when run again.

authority/   the signing key, and a record of what was issued; nothing running needs it
broker/      all that Mosquitto needs
clients/     one folder for each identity, to be moved to the machine that uses it
"""

import os
import re
import secrets
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel

from orchestrator.errors import InputError
from orchestrator.files.problems import did_you_mean
from orchestrator.provisioning import authority, mosquitto
from orchestrator.provisioning.authority import KeyPair

_HOST = re.compile(r"[A-Za-z0-9_.:-]{1,253}")


class _Record(BaseModel):
    """The credentials that have been issued and revoked.

    Kept apart from clients/, so that moving a client's folder away does not reissue it.
    """

    auth: mosquitto.Auth
    serials: dict[str, int] = {}
    password_entries: dict[str, str] = {}
    revoked: list[int] = []

    @property
    def identities(self) -> set[str]:
        return {*self.serials, *self.password_entries}

    def withdraw(self, identity: str) -> None:
        self.password_entries.pop(identity, None)
        if identity in self.serials:
            self.revoked.append(self.serials.pop(identity))


@dataclass(frozen=True)
class Listener:
    hosts: Sequence[str]
    """The names and addresses by which clients reach the broker."""
    address: str
    port: int
    auth: mosquitto.Auth


@dataclass(frozen=True)
class Changes:
    issued: list[str]
    withdrawn: list[str]


def provision(
    out: Path, fleet: mosquitto.Fleet, listener: Listener, renew: Collection[str] = ()
) -> Changes:
    """Credentials stay as they are, unless named in `renew` or gone from the fleet."""
    identities = list(mosquitto.permissions(fleet))
    if problems := _problems(identities, listener, renew):
        raise InputError(*problems)
    try:
        signer, record = _open_authority(out / "authority", listener.auth)
        withdrawn = sorted(record.identities - set(identities))
        for identity in [*withdrawn, *renew]:
            record.withdraw(identity)
        issued = sorted(set(identities) - record.identities)
        for identity in issued:
            _issue(out / "clients" / identity, identity, signer, record)
        _write(out / "authority", {"issued.json": record.model_dump_json(indent=1).encode()})
        _write_broker(out.absolute() / "broker", fleet, listener, signer, record)
    except OSError as error:
        raise InputError(
            f"{error.filename or out}: {error.strerror}. Choose an --out that you may write to."
        ) from None
    return Changes(issued, withdrawn)


def _problems(identities: list[str], listener: Listener, renew: Collection[str]) -> list[str]:
    problems = [
        f"{host!r} is no host name or address. Give one such as mqtt.example.org or 10.0.0.5."
        for host in (*listener.hosts, listener.address)
        if not _HOST.fullmatch(host)
    ]
    problems += [
        f"--renew {name}: there is no such identity.{did_you_mean(name, identities)}"
        for name in renew
        if name not in identities
    ]
    problems += [
        f"{name}: over the {authority.MAX_NAME} characters that a certificate's name may have. "
        "Shorten the device's id or the campaign's name, or use --auth password."
        for name in identities
        if listener.auth == "certificate" and len(name) > authority.MAX_NAME
    ]
    return problems


def _open_authority(folder: Path, auth: mosquitto.Auth) -> tuple[KeyPair, _Record]:
    if not (folder / "issued.json").exists():
        if (folder.parent / "broker" / "mosquitto.conf").exists():
            raise InputError(
                f"{folder}: is missing, and a new authority would lock every device out. "
                "Put it back, or start afresh with another --out."
            )
        signer = authority.new_authority()
        _write(folder, {"ca.crt": signer.certificate_pem, "ca.key": signer.key_pem})
        return signer, _Record(auth=auth)
    try:
        signer = KeyPair.load((folder / "ca.crt").read_bytes(), (folder / "ca.key").read_bytes())
        record = _Record.model_validate_json((folder / "issued.json").read_bytes())
    except (ValueError, TypeError):
        raise InputError(f"{folder}: is damaged. Restore it, or use another --out.") from None
    if record.auth != auth:
        raise InputError(f"{folder.parent}: was made with --auth {record.auth}. Give that again.")
    return signer, record


def _issue(folder: Path, identity: str, signer: KeyPair, record: _Record) -> None:
    if record.auth == "certificate":
        pair = authority.for_client(signer, identity)
        record.serials[identity] = pair.certificate.serial_number
        proof = {"client.crt": pair.certificate_pem, "client.key": pair.key_pem}
    else:
        password = secrets.token_urlsafe(24)
        record.password_entries[identity] = mosquitto.password_entry(identity, password)
        proof = {"username": identity.encode(), "password": password.encode()}
    _write(folder, proof | {"ca.crt": signer.certificate_pem})


def _write_broker(
    folder: Path, fleet: mosquitto.Fleet, listener: Listener, signer: KeyPair, record: _Record
) -> None:
    server = authority.for_broker(signer, listener.hosts)
    settings = mosquitto.configuration(folder, listener.address, listener.port, listener.auth)
    files = {
        "mosquitto.conf": settings.encode(),
        "acl": mosquitto.access_list(fleet).encode(),
        "server.crt": server.certificate_pem,
        "server.key": server.key_pem,
    }
    if listener.auth == "certificate":
        files["ca.crt"] = signer.certificate_pem
        files["revoked.crl"] = authority.revocation_list(signer, record.revoked)
    else:
        files["passwords"] = "".join(record.password_entries.values()).encode()
    _write(folder, files)


def _write(folder: Path, files: dict[str, bytes]) -> None:
    """Readable by the owner alone, from the moment that they exist."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for name, content in files.items():
        descriptor = os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
