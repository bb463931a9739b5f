"""Calls a running service's API, for the command line."""

import json
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

from orchestrator.errors import GridprobeError, InputError
from orchestrator.web.contact import TOKEN_VARIABLE, find_token, find_url

TIMEOUT_S = 30.0


class NoServiceError(GridprobeError):
    """Nothing answers where the service should be."""


class Client:
    """A client of a running service's HTTP API.

    It follows no redirect and uses no proxy, so the token goes only where it was told to.
    """

    def __init__(self, url: str | None, data_dir: Path) -> None:
        url = url or find_url(data_dir)
        if url is None:
            raise NoServiceError(
                f"No service is listening from {data_dir}. Give its --data-dir, or its --url."
            )
        try:
            self._parts = urlsplit(url if "://" in url else f"http://{url}")
            self._host, self._port = self._parts.hostname or "", self._parts.port
        except ValueError:
            self._host = ""
        if not self._host or self._parts.scheme not in ("http", "https"):
            raise InputError(f"{url}: write the service's address like http://127.0.0.1:8080.")
        self._url = url
        self._token = find_token(data_dir)

    def feeders(self) -> list[dict[str, Any]]:
        feeders: list[dict[str, Any]] = self._call("GET", "/feeders")["feeders"]
        return feeders

    def control(self, feeder: str, action: str, *, operator: str, reason: str) -> None:
        path = f"/feeders/{quote(feeder, safe='')}/{action}"
        self._call("POST", path, {"operator": operator, "reason": reason})

    def _call(self, method: str, path: str, body: object = None) -> Any:
        status, content = self._exchange(method, path, body)
        try:
            answer = json.loads(content)
            detail = None if status == 200 else answer["detail"]
        except (ValueError, KeyError, TypeError):
            raise NoServiceError(f"{self._url} answers, but not as gridprobe does.") from None
        if status == 401:
            raise InputError(
                f"{self._url} needs its token. Set {TOKEN_VARIABLE}, or give its --data-dir."
            )
        if status == 422:
            raise InputError(*(f"{each['loc'][-1]}: {each['msg']}" for each in detail or ()))
        if detail:
            raise InputError(detail) if status == 404 else GridprobeError(detail)
        return answer

    def _exchange(self, method: str, path: str, body: object) -> tuple[int, bytes]:
        kind = HTTPSConnection if self._parts.scheme == "https" else HTTPConnection
        headers = {"Content-Type": "application/json"}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        target = f"{self._parts.path.rstrip('/')}/api/v1{path}"
        try:
            with closing(kind(self._host, self._port, timeout=TIMEOUT_S)) as connection:
                connection.request(method, target, json.dumps(body) if body else None, headers)
                response = connection.getresponse()
                return response.status, response.read()
        except (OSError, HTTPException, UnicodeError) as error:
            raise NoServiceError(f"No service answers at {self._url}: {error}") from None
