"""Floods records reliably to one neighbour (RFC 2328, sections 13.3, 13.6 and 13.7).

A record is repeated until the neighbour acknowledges an update that has it. Only a window of
records is unacknowledged at a time, so that a large database cannot overrun a slow neighbour.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, islice

from lsrd.clock import Timer
from lsrd.core.batch import split_to_fit
from lsrd.core.host import Host
from lsrd.services.linkstate.database import Database
from lsrd.services.linkstate.messages import (
    AgedRecord,
    LinkStateAck,
    LinkStateUpdate,
    RecordKey,
)
from lsrd.services.neighbors.neighbor import Neighbor

WINDOW = 128
_FIRST_TIMEOUT, _LONGEST_TIMEOUT = 0.5, 8.0
_TIMEOUTS_OF_A_DEAF_NEIGHBOR = 2
_NUMBER_SIZE, _NUMBERS = 4, 1 << 32


class Adjacency:
    """The flooding state for one neighbour on one link.

    Until the neighbour answers, it is sent only a record that needs link state. That wakes a router
    which does not run the service yet, and costs little if the neighbour is too old to have it.

    It gathers what arrives and what is to be sent, and calls `has_work`. Its owner then calls
    `take_received` and `send`.
    """

    def __init__(
        self,
        host: Host,
        database: Database,
        neighbor: Neighbor,
        generation: int,
        numbers: Iterator[int],
        has_work: Callable[[], None],
    ) -> None:
        self._host = host
        self._database = database
        self._neighbor = neighbor
        self._generation = generation
        self._numbers = numbers
        self._has_work = has_work
        self._their_generation: int | None = None
        self._received: list[LinkStateUpdate] = []
        self._queued: dict[RecordKey, AgedRecord] = {}
        self._unacknowledged: dict[int, tuple[AgedRecord, ...]] = {}
        """The records of each update, by its number."""
        self._timeout = _FIRST_TIMEOUT
        self._timeouts = 0
        """The retransmissions since the neighbour last acknowledged an update."""
        self._retransmission = Timer(host.clock, self._retransmit)
        self.flood(database.aged([database.needed_by]))

    @property
    def has_answered(self) -> bool:
        return self._their_generation is not None

    @property
    def is_settled(self) -> bool:
        """Whether the neighbour has every record, or is not worth waiting for.

        One that acknowledges nothing is too old to have the service, or its link works one way.
        """
        if self._received:
            return False
        if self._timeouts >= _TIMEOUTS_OF_A_DEAF_NEIGHBOR:
            return True
        if self.has_answered:
            return not (self._queued or self._unacknowledged)
        return self._database.needed_by is None

    def flood(self, records: Mapping[RecordKey, AgedRecord]) -> None:
        """Send these records soon, in place of any older versions that are queued."""
        if not self.has_answered:
            records = {key: records[key] for key in records if key == self._database.needed_by}
        if records:
            self._queued |= records
            self._has_work()

    def skip(self, keys: Iterable[RecordKey]) -> None:
        """Do not send these records, since the neighbour has their newest version."""
        if queued := self._queued:
            for key in keys:
                queued.pop(key, None)

    def on_message(self, message: LinkStateUpdate | LinkStateAck) -> None:
        """Take a message. If the neighbour has started anew, send it the whole database."""
        self._timeout = _FIRST_TIMEOUT
        if message.generation != self._their_generation:
            self._their_generation, self._timeouts = message.generation, 0
            self._received.clear()
            self._unacknowledged.clear()
            self.flood(self._database.aged(self._database.records))
        if isinstance(message, LinkStateUpdate):
            if not self._received:
                self._has_work()
            self._received.append(message)
        elif arrived := self._unacknowledged.keys() & message.numbers:
            # The Acks of later updates must not keep putting off the repetition of a lost one.
            if self._timeouts or next(iter(self._unacknowledged)) in arrived:
                self._retransmission.start(self._timeout)
            self._timeouts = 0
            for number in arrived:
                del self._unacknowledged[number]
            if self._queued:
                self._has_work()

    def take_received(self) -> list[AgedRecord]:
        """Acknowledge the updates that have arrived, and return their records."""
        if not self._received:
            return []
        host, neighbor, updates = self._host, self._neighbor, self._received
        self._received = []
        numbers = [update.number for update in updates]
        for part in split_to_fit(numbers, lambda _: _NUMBER_SIZE, self._mtu):
            ack = LinkStateAck(host.router_id, neighbor.id, self._generation, part)
            host.send(neighbor.interface, ack, neighbor.mac)
        return list(chain.from_iterable(update.records for update in updates))

    def send(self) -> None:
        """Send as many of the queued records as the window has room for."""
        if not self._queued:
            return
        room = max(0, WINDOW - sum(map(len, self._unacknowledged.values())))
        if room < len(self._queued):
            due = list(map(self._queued.pop, list(islice(self._queued, room))))
        else:  # an emptied dict would keep the room of the whole database
            due, self._queued = list(self._queued.values()), {}
        for part in split_to_fit(due, _size_of, self._mtu):
            self._send_update(next(self._numbers) % _NUMBERS, part)
        if not self._retransmission.running:
            self._retransmission.start(self._timeout)

    def close(self) -> None:
        self._retransmission.stop()

    @property
    def _mtu(self) -> int:
        return self._host.interfaces[self._neighbor.interface].mtu

    def _send_update(self, number: int, records: tuple[AgedRecord, ...]) -> None:
        host, neighbor = self._host, self._neighbor
        self._unacknowledged[number] = records
        update = LinkStateUpdate(host.router_id, neighbor.id, self._generation, number, records)
        host.send(neighbor.interface, update, neighbor.mac)

    def _retransmit(self) -> None:
        """Repeat each unacknowledged update under its own number, so that a late Ack still counts.

        The records get their present ages. Those that have been replaced or have expired are left
        out, since a late Ack would not stand for a newer version.
        """
        if not (self._unacknowledged or self._queued):
            return
        self._timeouts += 1
        self._timeout = min(2 * self._timeout, _LONGEST_TIMEOUT)
        self._retransmission.start(self._timeout)
        aged, held, need = self._database.aged, self._database.records, self._database.needed_by
        updates = {
            number: [record.key for record, _ in records if held.get(record.key) is record]
            for number, records in self._unacknowledged.items()
        }
        # The neighbour may be silent because it has lost its database, and must be woken again.
        if need is not None and not any(need in keys for keys in updates.values()):
            updates = {next(self._numbers) % _NUMBERS: [need]} | updates
        self._unacknowledged, self._queued = {}, aged(self._queued)
        for number, keys in updates.items():
            if keys:
                self._send_update(number, tuple(aged(keys).values()))
        self.send()


def _size_of(item: AgedRecord) -> int:
    return item[0].size
