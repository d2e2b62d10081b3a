"""Serves the page of `lsrd view`, and a lab's current state, over HTTP on the loopback address.

The server is read-only. It checks the Host header against DNS rebinding.
"""

import json
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl

from lsrd.errors import Failure

LOOPBACK = "127.0.0.1"
MAX_CLIENTS = 32

# A page from elsewhere can point its own name at 127.0.0.1, but cannot hide that name.
# Any port will do, since `ssh -L` may change it.
_OUR_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d+)?", re.IGNORECASE)


class PageServer(ThreadingTCPServer):
    """Serves `page` at / and, for a lab, the result of `state` at /state."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = MAX_CLIENTS

    page = b""
    state: Callable[[str, str], object] | None = None
    """Returns a lab's state, given the id of the page and the router whose tables it shows."""

    def __init__(self, port: int) -> None:
        try:
            super().__init__((LOOPBACK, port), _Request)
        except OSError as error:
            cause = f"cannot listen on port {port}: {error.strerror}; choose another --port"
            raise Failure(cause) from None
        self.url = f"http://{LOOPBACK}:{self.server_address[1]}/"
        self.connections = threading.Semaphore(MAX_CLIENTS)


class _Request(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 10

    def handle(self) -> None:
        with suppress(OSError):  # the browser has left
            if not self.server.connections.acquire(blocking=False):
                self.wfile.write(b"HTTP/1.0 503 Too many connections\r\n\r\n")
                return
            try:
                super().handle()
            finally:
                self.server.connections.release()

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if not _OUR_HOST.fullmatch(",".join(self.headers.get_all("Host", []))):
            self.send_error(HTTPStatus.FORBIDDEN, explain=f"Use {self.server.url}")
        elif path == "/":
            self._send("text/html; charset=utf-8", self.server.page)
        elif path == "/state" and self.server.state:
            asked = dict(parse_qsl(query))
            state = self.server.state(asked.get("page", ""), asked.get("router", ""))
            self._send("application/json", json.dumps(state).encode())
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def log_message(self, *_: Any) -> None:
        """Log nothing, since the page asks several times a second."""

    def _send(self, kind: str, body: bytes) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)
