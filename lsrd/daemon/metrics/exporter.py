"""Keeps the port of `metrics.listen` open, across reloads, and gathers the text for each scrape."""

import asyncio
import errno
import logging
import os
import socket
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from importlib import import_module
from itertools import chain

from lsrd.config.metrics import ListenAddress, MetricsSettings
from lsrd.core.protocol import Metric, Row
from lsrd.daemon.metrics.series import TreeCounters, router_metrics, single
from lsrd.daemon.metrics.server import MetricsServer
from lsrd.errors import Failure
from lsrd.router.router import Router

log = logging.getLogger("lsrd.daemon")

_CAUSES = {
    errno.EADDRINUSE: "another program already uses that port",
    errno.EADDRNOTAVAIL: "no interface has that address",
}


class MetricsExporter:
    """Exports a router's metrics and its daemon's. It does nothing until it has an address."""

    def __init__(
        self, router: Callable[[], Router], daemon_metrics: Callable[[], Iterable[Metric]]
    ) -> None:
        self._router = router
        self._daemon_metrics = daemon_metrics
        self._server = MetricsServer(self.scrape)
        self._address: ListenAddress | None = None
        self._listener: asyncio.Server | None = None
        self._writing: asyncio.Task[bytes] | None = None
        self._omitted = 0
        self._is_closed = False

    @asynccontextmanager
    async def moving_to(self, address: ListenAddress | None) -> AsyncIterator[None]:
        """Take a new address or raise `Failure`, and serve there once the block has succeeded.

        After any failure the exporter is back at its old address.
        """
        before = self._address
        if address == before:
            yield
            return
        self._stop_listening()  # the two addresses may overlap, as 127.0.0.1 and 0.0.0.0 do
        bound = None
        try:
            bound = address and _bind(address)
            yield
        except Exception:
            if bound:
                bound.close()
            await self._serve(before, before and _bind(before))
            raise
        await self._serve(address, bound)
        log.info("the metrics are %s", f"at http://{address}/metrics" if address else "off")

    def close(self) -> None:
        """Stop for good. This must come before the data plane closes, since a scrape reads it."""
        self._is_closed = True
        self._stop_listening()
        if self._writing:
            self._writing.cancel()

    def status(self) -> Row:
        """Return the fields of `lsrd show status`."""
        if not self._address:
            return {"metrics": "off"}
        return {"metrics": str(self._address), "metrics_omitted_series": self._omitted}

    async def _serve(self, address: ListenAddress | None, bound: socket.socket | None) -> None:
        if bound:
            # The library takes longer to load than a Hello should wait.
            await asyncio.to_thread(import_module, "lsrd.daemon.metrics.exposition")
            self._listener = await asyncio.start_server(self._server.serve, sock=bound)
            self._address = address

    def _stop_listening(self) -> None:
        if self._listener:
            self._listener.close()
        self._listener = self._address = None

    async def scrape(self) -> bytes:
        """Return the text. Clients that ask while it is being written all get the same."""
        if self._is_closed:
            raise ConnectionAbortedError
        if self._writing is None or self._writing.done():
            self._writing = asyncio.create_task(self._write())
        return await asyncio.shield(self._writing)

    async def _write(self) -> bytes:
        from lsrd.daemon.metrics.exposition import Exposition

        router = self._router()
        limit = router.settings.section_of(MetricsSettings).max_series
        about = "Clients of the metrics that were too many or too slow."
        refused = single("metrics_refused_clients_total", about, self._server.refused)
        metrics = chain([refused], self._daemon_metrics(), router_metrics(router))
        exposition = Exposition(limit)
        text = await exposition.write(metrics, TreeCounters(router))
        if exposition.omitted and not self._omitted:
            log.warning("the metrics omit %d series; raise metrics.max-series", exposition.omitted)
        self._omitted = exposition.omitted
        return text


def _bind(listen: ListenAddress) -> socket.socket:
    """Return a listening socket, or raise `Failure`. `::` accepts clients of both families."""
    host = str(listen.address or ("::" if socket.has_dualstack_ipv6() else "0.0.0.0"))
    try:
        family, *_, address = socket.getaddrinfo(host, listen.port, flags=socket.AI_NUMERICHOST)[0]
        return socket.create_server(address, family=family, dualstack_ipv6=host == "::")
    except OSError as error:
        number = error.errno or 0
        cause = _CAUSES.get(number) or (os.strerror(number) if number > 0 else error)
        raise Failure(f"metrics.listen: cannot listen on {listen}: {cause}") from None
