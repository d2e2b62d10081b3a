"""Simulates an end host, which sends test streams and joins groups.

It has UDP sockets, reassembles fragments, and runs the host side of IGMPv3 and MLDv2.
"""

from functools import lru_cache, partial
from random import Random

from lsrd.clock import Timer
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import Address
from lsrd.forwarding.mpls import ETHERNET
from lsrd.scenario.delivery import Member, Stream
from lsrd.services.membership.messages import MldReport, Query, Record, RecordType, Report
from lsrd.sim.kernel import VirtualKernel
from lsrd.sim.links import ControlFrame, Payload, VirtualPort
from lsrd.sim.shortcut import Shortcut
from lsrd.sim.udp_packets import UDP, UdpFragment, packets_of, read_udp
from lsrd.traffic import ProbePayload

_ETHERTYPES = {4: ipv4.ETH_IPV4.to_bytes(2), 6: ipv6.ETH_IPV6.to_bytes(2)}
_UNSOLICITED_REPORT_INTERVAL = 1.0
_MAX_REASSEMBLIES = 64

_text_of = lru_cache(maxsize=4096)(str)


class EndHost:
    """One host on one interface. Each of its sockets is a `Member`."""

    def __init__(
        self, shortcut: Shortcut, random: Random, port: VirtualPort, kernel: VirtualKernel
    ) -> None:
        self._shortcut, self._medium = shortcut, shortcut.medium
        self._clock = shortcut.medium.clock
        self._kernel = kernel
        self._random = random
        self._port = port
        self._members: dict[Address, list[Member]] = {}
        self._answers: dict[Address, Timer] = {}
        self._fragments: dict[tuple[Address, Address, int], dict[int, bytes]] = {}
        self._identification = 0
        port.receive = port.recordable = self._receive

    def join(self, member: Member) -> None:
        self._shortcut.before_change(self)
        self._members.setdefault(member.group, []).append(member)
        self._report_change(member.group)

    def leave(self, member: Member) -> None:
        self._shortcut.before_change(self)
        self._members[member.group].remove(member)
        if not self._members[member.group]:
            del self._members[member.group]
        self._report_change(member.group)

    def start(self, stream: Stream) -> None:
        """Send a stream's first datagram now, and the others when they are due."""
        clock, times, emit = self._clock, stream.times, self._emit

        def send_next() -> None:
            if (sequence := len(times)) < stream.count:
                times.append(clock.time())
                self._identification = (self._identification + 1) % 65536
                self._shortcut.send(stream, sequence, self._identification, emit)
                clock.call_at(times[0] + (sequence + 1) / stream.rate, send_next)

        send_next()

    def _emit(self, stream: Stream, sequence: int, identification: int) -> None:
        if self._medium.recording:
            self._medium.recording.note_host(self)
        attachment = self._port.attachment
        payload = ProbePayload(stream.number, sequence, stream.times[sequence]).encode(stream.size)
        group, ip = stream.group.packed, ipv6 if stream.group.version == 6 else ipv4
        for packet in packets_of(stream, payload, identification, attachment.mtu):
            if ip is ipv4 and ipv4.is_unicast(group):
                if self._medium.recording:  # it could not tell when the host's route changes
                    self._medium.recording.invalidate()
                self._kernel.send(packet)
            else:
                ethertype = _ETHERTYPES[stream.group.version]
                self._port.send(ip.group_mac(group) + attachment.mac + ethertype + packet)
            self._deliver(packet)  # multicast loopback to the sender's own sockets

    def _receive(self, port: VirtualPort, payload: Payload) -> None:
        if self._medium.recording:
            self._medium.recording.note_host(self)
        if not self._members:
            return
        if isinstance(payload, ControlFrame):
            if isinstance(payload.message, Query):
                self._on_query(payload.message)
        elif payload[12:ETHERNET] in _ETHERTYPES.values() and (
            payload[0] & 1 or payload[:6] == port.attachment.mac
        ):
            self._deliver(payload[ETHERNET:])

    def _deliver(self, packet: bytes) -> None:
        """Give an IP packet to the sockets that match its group, port and source."""
        fragment = read_udp(packet) if self._members else None
        members = self._members.get(fragment.destination) if fragment else None
        if fragment and members and len(udp := self._reassemble(fragment) or b"") >= UDP.size:
            port, payload = UDP.unpack_from(udp)[1], udp[UDP.size :]
            for member in members:
                if member.port == port and member.source in (None, fragment.source):
                    self._shortcut.before_delivery(member, payload)
                    if self._medium.recording:
                        self._medium.recording.note_delivery(member)
                    member.tally.add(_text_of(fragment.source), payload, self._clock.time())

    def _reassemble(self, fragment: UdpFragment) -> bytes | None:
        if fragment.is_whole:
            return fragment.data
        datagram = fragment.source, fragment.destination, fragment.identification
        parts = self._fragments.setdefault(datagram, {})
        parts[fragment.offset] = fragment.data
        if len(self._fragments) > _MAX_REASSEMBLIES:
            del self._fragments[next(iter(self._fragments))]
        first = parts.get(0, b"")
        if len(first) >= UDP.size and sum(map(len, parts.values())) == UDP.unpack_from(first)[2]:
            del self._fragments[datagram]
            return b"".join(parts[offset] for offset in sorted(parts))
        return None

    def _report_change(self, group: Address) -> None:
        """Send a state-change report now, and once more after a random delay.

        The record holds the whole new state, so no history of changes is needed.
        """
        if group.is_multicast:
            report = partial(self._report, group, RecordType.TO_IN, RecordType.TO_EX)
            report()
            again = self._random.uniform(0, _UNSOLICITED_REPORT_INTERVAL)
            self._clock.call_at(self._clock.time() + again, report)

    def _on_query(self, query: Query) -> None:
        for group in self._members:
            is_asked = query.group in (None, group) and query.address.version == group.version
            if is_asked and group.is_multicast:
                if group not in self._answers:
                    self._answers[group] = Timer(self._clock, partial(self._answer, group))
                timer, delay = self._answers[group], self._random.uniform(0, query.response_time)
                if not timer.running or delay < timer.remaining:
                    timer.start(delay)

    def _answer(self, group: Address) -> None:
        del self._answers[group]
        if group in self._members:
            self._report(group, RecordType.IS_IN, RecordType.IS_EX)

    def _report(self, group: Address, including: RecordType, excluding: RecordType) -> None:
        sources = [member.source for member in self._members.get(group, ())]
        if None in sources:
            record = Record(excluding, group)
        else:
            record = Record(including, group, tuple(dict.fromkeys(filter(None, sources))))
        attachment = self._port.attachment
        if group.version == 4:
            self._port.send_message(Report(attachment.address, (record,)))
        else:
            self._port.send_message(MldReport(attachment.link_local, (record,)))
