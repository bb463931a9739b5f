"""How a service is reached: its address and token, which it leaves in its data folder."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import NamedTemporaryFile

from orchestrator.errors import InputError
from orchestrator.logs import get_logger

TOKEN_VARIABLE = "GRIDPROBE_TOKEN"
TOKEN_FILE = "http-token"
URL_FILE = "http-url"
DEFAULT_PORT = 8080

_TOKEN = re.compile(r"[!-~]{16,512}")
_ADDRESS = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]*)):(?P<port>[0-9]{1,5})")


@dataclass(frozen=True)
class Address:
    host: str = "127.0.0.1"
    port: int | None = None
    """None for the default port, or any free one if that is taken."""

    @classmethod
    def parse(cls, text: str | None) -> "Address | None":
        """From the `--http` option. None when that is `off`."""
        if text is None:
            return cls()
        if text == "off":
            return None
        parts = _ADDRESS.fullmatch(f":{text}" if text.isdecimal() else text)
        if not parts or int(parts["port"]) > 65535:
            raise InputError(f"--http {text}: write HOST:PORT, such as 127.0.0.1:8080, or off.")
        return cls(parts["v6"] or parts["host"] or cls.host, int(parts["port"]))


def find_token(data_dir: Path) -> str | None:
    """From the environment, or else from the data folder."""
    origin, token = TOKEN_VARIABLE, os.environ.get(TOKEN_VARIABLE) or None
    if token is None:
        origin, token = str(data_dir / TOKEN_FILE), _read(data_dir / TOKEN_FILE)
    if token is not None and not _TOKEN.fullmatch(token):
        raise InputError(f"{origin}: a token is 16 to 512 ASCII characters, with no spaces.")
    return token


def ensure_token(data_dir: Path) -> str:
    if token := find_token(data_dir):
        return token
    token = secrets.token_urlsafe(24)
    _save(data_dir / TOKEN_FILE, token, replace=False)
    return find_token(data_dir) or token  # that of another service, if it got there first


def find_url(data_dir: Path) -> str | None:
    return _read(data_dir / URL_FILE)


@contextmanager
def advertised(url: str, data_dir: Path) -> Iterator[None]:
    _save(data_dir / URL_FILE, url, replace=True)
    try:
        yield
    finally:
        with suppress(OSError, InputError):
            if find_url(data_dir) == url:
                (data_dir / URL_FILE).unlink()


def _read(path: Path) -> str | None:
    try:
        return path.read_text(encoding="utf-8-sig", errors="replace").strip()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Run as the service's user.") from None


def _save(path: Path, line: str, *, replace: bool) -> None:
    """Whole or not at all, and for its owner's eyes. A full disk must not stop the service."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with NamedTemporaryFile("w", dir=path.parent) as draft, suppress(FileExistsError):
            print(line, file=draft, flush=True)
            if replace:
                path.unlink(missing_ok=True)
            os.link(draft.name, path)
    except OSError as error:
        get_logger().warning("http_file_not_saved", file=str(path), cause=error.strerror)
