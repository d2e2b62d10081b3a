"""Floods records reliably to one neighbour (RFC 2328, sections 13.3, 13.6 and 13.7).

A record is repeated until the neighbour acknowledges it. Only a window of records is unacknowledged
at a time, so that a large database cannot overrun a slow neighbour.
"""

from collections.abc import Iterable
from itertools import islice

from lsrd.clock import Timer
from lsrd.core.batch import Batch, split_to_fit
from lsrd.core.host import Host
from lsrd.services.linkstate.database import Database
from lsrd.services.linkstate.messages import (
    LinkStateAck,
    LinkStateUpdate,
    RecordKey,
    Version,
)
from lsrd.services.neighbors.neighbor import Neighbor

WINDOW = 128
_FIRST_TIMEOUT, _LONGEST_TIMEOUT = 0.5, 8.0
_TIMEOUTS_OF_A_DEAF_NEIGHBOR = 2


class Adjacency:
    """The flooding state for one neighbour on one link.

    Until the neighbour answers, it is sent only a record that needs link state. That wakes a router
    which does not run the service yet, and costs little if the neighbour is too old to have it.
    """

    def __init__(self, host: Host, database: Database, neighbor: Neighbor, generation: int) -> None:
        self._host = host
        self._database = database
        self._neighbor = neighbor
        self._generation = generation
        self._their_generation: int | None = None
        self._queued: dict[RecordKey, None] = {}
        self._unacknowledged: dict[RecordKey, Version] = {}
        self._timeout = _FIRST_TIMEOUT
        self._timeouts = 0
        """The retransmissions since the neighbour last acknowledged a record."""
        self._retransmission = Timer(host.clock, self._retransmit)
        self._sending: Batch[None, None] = Batch(host.clock, lambda _: self._send())
        self.flood(islice(database.needed_by, 1))

    @property
    def has_answered(self) -> bool:
        return self._their_generation is not None

    @property
    def is_settled(self) -> bool:
        """Whether the neighbour has every record, or is not worth waiting for.

        One that acknowledges nothing is too old to have the service, or its link works one way.
        """
        if self._timeouts >= _TIMEOUTS_OF_A_DEAF_NEIGHBOR:
            return True
        if self.has_answered:
            return not (self._queued or self._unacknowledged)
        return not self._database.needed_by

    def flood(self, keys: Iterable[RecordKey]) -> None:
        """Send the newest version of these records, soon."""
        if not self.has_answered:
            keys = [key for key in keys if key in islice(self._database.needed_by, 1)]
        if due := dict.fromkeys(keys):
            for key in due.keys() & self._unacknowledged.keys():
                del self._unacknowledged[key]
            self._queued |= due
            self._sending.put(None, None)

    def on_generation(self, generation: int) -> None:
        """Note a message from the neighbour. If it has started anew, send it the whole database."""
        self._timeout = _FIRST_TIMEOUT
        if generation != self._their_generation:
            self._their_generation, self._timeouts = generation, 0
            self.flood(self._database.records)

    def on_known(self, versions: Iterable[tuple[RecordKey, Version]]) -> None:
        """Note that the neighbour has these records, since it has acknowledged or sent them."""
        records, queued, unacknowledged = self._database.records, self._queued, self._unacknowledged
        awaited = len(unacknowledged)
        for key, version in versions:
            if key in queued and (record := records.get(key)) and record.version == version:
                del queued[key]
            if key in unacknowledged and unacknowledged[key] <= version:
                del unacknowledged[key]
        if len(unacknowledged) < awaited:
            self._timeouts = 0
            self._retransmission.start(self._timeout)
            if self._queued:
                self._sending.put(None, None)

    def acknowledge(self, records: tuple[tuple[RecordKey, Version], ...]) -> None:
        ack = LinkStateAck(self._host.router_id, self._neighbor.id, self._generation, records)
        self._host.send(self._neighbor.interface, ack, self._neighbor.mac)

    def close(self) -> None:
        self._sending.cancel()
        self._retransmission.stop()

    def _send(self) -> None:
        host, neighbor, database = self._host, self._neighbor, self._database
        items = []
        for key in list(islice(self._queued, WINDOW - len(self._unacknowledged))):
            del self._queued[key]
            if record := database.records.get(key):
                self._unacknowledged[key] = record.version
                # Each hop adds a second, so that a record cannot circulate for ever.
                items.append((record, database.age(key) + 1))
        if not self._queued:
            self._queued = {}  # an emptied dict would keep the room of the whole database
        mtu = host.interfaces[neighbor.interface].mtu
        for part in split_to_fit(items, lambda item: item[0].size, mtu):
            update = LinkStateUpdate(host.router_id, neighbor.id, self._generation, part)
            host.send(neighbor.interface, update, neighbor.mac)
        if not self._retransmission.running:
            self._retransmission.start(self._timeout)

    def _retransmit(self) -> None:
        if self._unacknowledged or self._queued:
            self._timeouts += 1
            self._timeout = min(2 * self._timeout, _LONGEST_TIMEOUT)
            # The neighbour may be silent because it has lost its database, and must be woken again.
            again = [*islice(self._database.needed_by, 1), *self._unacknowledged]
            self._queued = dict.fromkeys(again) | self._queued
            self._unacknowledged.clear()
            self._send()
