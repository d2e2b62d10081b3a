"""The HTTP server of the metrics as a target, over a pair of connected sockets."""

import asyncio
import socket

from lsrd.daemon.metrics.server import MetricsServer


def answer(data):
    """Whatever a client sends, it gets a response of HTTP."""
    ours, theirs = socket.socketpair()
    with theirs:
        theirs.sendall(data[:4096])
        theirs.shutdown(socket.SHUT_WR)
        asyncio.run(_serve(ours))
        response = theirs.recv(4096)
    assert response.startswith(b"HTTP/1.1 ") or not data
    return response.startswith(b"HTTP/1.1 200")


def requests():
    yield b"GET /metrics HTTP/1.1\r\nHost: r1:9342\r\nAccept-Encoding: br, gzip;q=0.5\r\n\r\n"
    yield b"HEAD /metrics?name[]=lsrd_drops_total HTTP/1.0\n\n"


async def _serve(connection):
    async def scrape():
        return b"lsrd_up 1\n"

    await MetricsServer(scrape).serve(*await asyncio.open_connection(sock=connection))
