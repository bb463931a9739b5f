"""Serves the application on the service's own event loop."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import uvicorn

from orchestrator.errors import InputError
from orchestrator.logs import get_logger
from orchestrator.protocol.broker import is_loopback
from orchestrator.service.run import Service
from orchestrator.web.access import Access
from orchestrator.web.app import create_app
from orchestrator.web.backend import Backend, TrueLoads
from orchestrator.web.contact import DEFAULT_PORT, Address, advertised, ensure_token

SHUTDOWN_S = 2
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@dataclass(frozen=True)
class Endpoint:
    url: str
    token: str

    @property
    def link(self) -> str:
        """Opens the dashboard with its controls unlocked. A fragment never leaves the browser."""
        return f"{self.url}/#token={self.token}"


@asynccontextmanager
async def serving(
    service: Service, address: Address, data_dir: Path, *, true_loads: TrueLoads | None = None
) -> AsyncIterator[Endpoint]:
    """`true_loads` is for a simulation to fill in as its cycles end."""
    with _listen(address) as listener:
        # Or an answer's body can wait 40 ms for its header to be acknowledged.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        host, port = listener.getsockname()[:2]
        access = Access(ensure_token(data_dir), is_loopback(host))
        backend = Backend(service, true_loads)
        config = uvicorn.Config(
            create_app(backend, access),
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=SHUTDOWN_S,
        )
        server, url = _Server(config), _url(host, port)
        task = asyncio.create_task(server.serve([listener]))
        get_logger().info("http_listening", url=url)
        if not access.on_loopback:
            get_logger().warning("http_unencrypted", host=host, port=port)
        try:
            with advertised(url, data_dir):
                yield Endpoint(url, access.token)
        finally:
            backend.closing.set()
            server.should_exit = True
            await task


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are the service's, which must end a probe before anything else stops."""
        yield


def _listen(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    if address.port is None:
        with suppress(OSError):
            return socket.create_server((address.host, DEFAULT_PORT), family=family)
    try:
        return socket.create_server((address.host, address.port or 0), family=family)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise InputError(
            f"--http {address.host}:{address.port}: cannot listen there: {cause}. "
            "Choose another address or port."
        ) from None


def _url(host: str, port: int) -> str:
    host = _LOOPBACK_OF.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
