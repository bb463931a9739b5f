"""A broker that needs no installation, for demos and tests. It listens on loopback only."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager

import iotcore

from orchestrator.errors import GridprobeError
from orchestrator.protocol.broker import Broker

LOOPBACK = "127.0.0.1"
MAX_PACKET_BYTES = 16 * 1024 * 1024  # a large feeder's report; iotcore's default is 20 KB


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


@contextmanager
def embedded_broker(port: int | None = None) -> Iterator[Broker]:
    """Run a broker in a child process, which ends with this one. By default, on a free port."""
    port = port or free_port()
    server = iotcore.Broker(port=port, listen=LOOPBACK, max_payload_size=MAX_PACKET_BYTES)
    try:
        server.start(timeout=30)
    except (OSError, RuntimeError) as error:
        raise GridprobeError(f"Cannot start a broker on {LOOPBACK}:{port}: {error}") from error
    try:
        yield Broker(LOOPBACK, port)
    finally:
        server.stop()
