"""Answers HTTP requests for `/metrics` on the daemon's event loop, one request a connection.

The server of `prometheus_client` would start a thread for every client, with no limit and no
time-out, and those threads would read the router's tables while they change.
"""

import asyncio
import gzip
import re
from collections.abc import Awaitable, Callable
from http import HTTPStatus

MAX_REQUEST = 8192
MAX_WAITING = 64
"""The most clients that have yet to send a request. The oldest makes room for a new one."""
MAX_ANSWERED = 32
"""The most clients that are answered at once. Further ones get status 503."""
REQUEST_TIME, ANSWER_TIME = 5.0, 10.0
"""The seconds that a client has to send its request, and to read the answer."""

_CHUNK = 1 << 16
_REQUEST_LINE = re.compile(rb"(\S+) ([^?\s]+)\S* HTTP/1\.[01]\r?\n")
_ACCEPTS_GZIP = re.compile(rb"^accept-encoding:.*\bgzip\b(?!\s*;\s*q=0[.0]*\s*(,|$))", re.I | re.M)
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class MetricsServer:
    """Serves the text that `scrape` returns, with limits on slow clients and on their number."""

    def __init__(self, scrape: Callable[[], Awaitable[bytes]]) -> None:
        self._scrape = scrape
        self._waiting: dict[asyncio.StreamWriter, None] = {}
        self._answered = 0
        self._compressing: dict[bytes, asyncio.Task[bytes]] = {}
        self.refused = 0
        """The clients that were refused or disconnected, because they were too many or too slow."""

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Handle one connection."""
        try:
            if request := await self._wait_for_request(reader, writer):
                await self._answer(request, writer)
        except TimeoutError:
            self.refused += 1
        except (OSError, asyncio.CancelledError):  # the client is gone, or the daemon is stopping
            pass
        finally:
            writer.transport.abort()

    async def _wait_for_request(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> bytes:
        """Return the request's line and headers, as far as the client sends them."""
        if len(self._waiting) >= MAX_WAITING:
            oldest = next(iter(self._waiting))
            del self._waiting[oldest]
            oldest.transport.abort()
            self.refused += 1
        self._waiting[writer], request = None, b""
        try:
            async with asyncio.timeout(REQUEST_TIME):
                while len(request) <= MAX_REQUEST and (more := await reader.read(MAX_REQUEST)):
                    request += more
                    if re.search(rb"\n\r?\n", request):
                        break
        finally:
            self._waiting.pop(writer, None)
        return request

    async def _answer(self, request: bytes, writer: asyncio.StreamWriter) -> None:
        line = _REQUEST_LINE.match(request)
        if not line or len(request) > MAX_REQUEST:
            why = f"expected a request of plain HTTP/1.1, of at most {MAX_REQUEST} bytes"
            await _refuse(writer, HTTPStatus.BAD_REQUEST, why)
        elif line[2] != b"/metrics":
            await _refuse(writer, HTTPStatus.NOT_FOUND, "the metrics are at /metrics")
        elif line[1] not in (b"GET", b"HEAD"):
            await _refuse(writer, HTTPStatus.METHOD_NOT_ALLOWED, "use GET", "Allow: GET, HEAD")
        elif self._answered >= MAX_ANSWERED:
            self.refused += 1
            why = f"the daemon has its limit of {MAX_ANSWERED} clients; try again"
            await _refuse(writer, HTTPStatus.SERVICE_UNAVAILABLE, why, "Retry-After: 1")
        else:
            self._answered += 1
            try:
                text, headers = await self._scrape(), []
                if _ACCEPTS_GZIP.search(request):
                    text = await self._compressed(text)
                    headers.append("Content-Encoding: gzip")
                await _respond(writer, HTTPStatus.OK, text, *headers, has_body=line[1] == b"GET")
            finally:
                self._answered -= 1

    async def _compressed(self, text: bytes) -> bytes:
        """Compress a text in a thread, once for all the clients that share it."""
        if text not in self._compressing:
            task = asyncio.create_task(asyncio.to_thread(gzip.compress, text, 1))
            task.add_done_callback(lambda _: self._compressing.pop(text))
            self._compressing[text] = task
        return await asyncio.shield(self._compressing[text])


async def _refuse(
    writer: asyncio.StreamWriter, status: HTTPStatus, why: str, *headers: str
) -> None:
    await _respond(writer, status, f"{why}\n".encode(), *headers)


async def _respond(
    writer: asyncio.StreamWriter,
    status: HTTPStatus,
    body: bytes,
    *headers: str,
    has_body: bool = True,
) -> None:
    """Send a response in chunks, so that clients which share a body do not each need a copy."""
    lines = f"HTTP/1.1 {status.value} {status.phrase}", f"Content-Type: {_CONTENT_TYPE}"
    head = *lines, f"Content-Length: {len(body)}", "Connection: close", *headers, "", ""
    async with asyncio.timeout(ANSWER_TIME):
        writer.write("\r\n".join(head).encode())
        for start in range(0, len(body) if has_body else 0, _CHUNK):
            writer.write(body[start : start + _CHUNK])
            await writer.drain()
            await asyncio.sleep(0)  # drain() yields only if the buffer is full
        writer.close()
        await writer.wait_closed()
