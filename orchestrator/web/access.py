"""Who may read and who may control, and the headers that keep other origins out."""

import secrets
from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from orchestrator.logs import get_logger
from orchestrator.protocol.broker import is_loopback
from orchestrator.web.contact import TOKEN_FILE, TOKEN_VARIABLE

_PLOTLY_STYLES = (
    "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=' "  # an empty one, filled by script
    "'sha256-ji27qzEtxXZW+7dun6UwjHXJ18e6WAin1VvNtkzIE/o='"  # for maps, so harmless if refused
)
SECURITY_HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src 'self'; style-src 'self' {_PLOTLY_STYLES}; "
        "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_READS = ("GET", "HEAD")
_PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-real-ip")
_NEEDS_TOKEN = (
    f"This needs the service's token, as 'Authorization: Bearer TOKEN'. It is {TOKEN_VARIABLE}, "
    f"or else the file {TOKEN_FILE} in the service's data folder."
)


@dataclass(frozen=True)
class Access:
    token: str
    on_loopback: bool

    def may_control(self, headers: Headers) -> bool:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        matches = secrets.compare_digest(token.strip().encode(), self.token.encode())
        return matches and scheme.lower() == "bearer"

    def may_read(self, headers: Headers) -> bool:
        """A proxy, or a foreign name that resolves to loopback, counts as beyond loopback."""
        direct = not any(name in headers for name in _PROXY_HEADERS)
        local = self.on_loopback and direct and is_loopback(_host_name(headers))
        return local or self.may_control(headers)


class Guard:
    """Middleware that checks each request's origin and token, so that no route is left open."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app = app
        self._access = access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(SECURITY_HEADERS)
                headers["Cache-Control"] = "no-cache" if _is_page(scope["path"]) else "no-store"
            await send(message)

        respond = self._refusal(Request(scope)) or self._app
        await respond(scope, receive, send_with_headers)

    def _refusal(self, request: Request) -> JSONResponse | None:
        path, headers, reading = request.scope["path"], request.headers, request.method in _READS
        if reading and _is_page(path):
            return None
        allowed = self._access.may_read if reading else self._access.may_control
        if _from_another_origin(headers):
            status, cause = 403, "Requests from another web origin are refused."
        elif path == "/healthz" or allowed(headers):
            return None
        else:
            status, cause = 401, _NEEDS_TOKEN
        if not reading:
            client = request.client and request.client.host
            get_logger().warning("http_refused", client=client, path=path[:200], status=status)
        challenge = {"WWW-Authenticate": "Bearer"} if status == 401 else None
        return JSONResponse({"detail": cause}, status, challenge)


def _is_page(path: str) -> bool:
    """The dashboard's own files, which hold no data and must load to ask for the token."""
    return path == "/" or path.startswith(("/static/", "/lib/"))


def _from_another_origin(headers: Headers) -> bool:
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2] != headers.get("host")


def _host_name(headers: Headers) -> str:
    try:
        return urlsplit(f"//{headers.get('host', '')}").hostname or ""
    except ValueError:
        return ""
