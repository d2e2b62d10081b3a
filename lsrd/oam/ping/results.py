"""The replies to one ping, and what they add up to."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from lsrd.core.protocol import Row
from lsrd.forwarding.entry import Address
from lsrd.oam.ping.messages import (
    TRANSIT_CODES,
    DownstreamMapping,
    EchoReply,
    ReturnCode,
    code_name,
)

MAX_ROWS = 4096


class _Key(NamedTuple):
    hop: int | None
    router: Address
    code: int
    subcode: int


@dataclass(slots=True)
class _Replies:
    downstreams: tuple[DownstreamMapping, ...]
    codes: set[int] = field(default_factory=set)
    """Those of the header and of the branches."""
    sequences: set[int] = field(default_factory=set)
    count: int = 0
    total_time: float = 0.0


class MissingRouter(NamedTuple):
    """A router that should have answered, and why it should."""

    router: Address
    reason: str
    upstream: Address | None = None
    seconds_ago: float | None = None


class PingResults:
    def __init__(self) -> None:
        self.sent = 0
        self.unlisted = 0
        """Replies for which there was no room."""
        self.silent_hops: list[MissingRouter] = []
        self._rows: dict[_Key, _Replies] = {}

    def add(self, reply: EchoReply, hop: int | None, seconds: float) -> Row | None:
        """The reply as a line for the user, unless there is no room for it."""
        key = _Key(hop, reply.source, reply.code, reply.subcode)
        if key not in self._rows and len(self._rows) >= MAX_ROWS:
            self.unlisted += 1
            return None
        row = self._rows.setdefault(key, _Replies(reply.branches))
        row.codes |= reply.codes
        is_a_duplicate = reply.sequence in row.sequences
        row.sequences.add(reply.sequence)
        row.count += 1
        row.total_time += seconds
        facts = {"sequence": reply.sequence, "duplicate": is_a_duplicate}
        return _named(key) | facts | {"time_ms": round(1000 * seconds, 3)}

    @property
    def routers(self) -> set[Address]:
        """Those that have answered as anything but a healthy transit router of a trace."""
        rows = self._rows.items()
        return {
            key.router for key, row in rows if not key.hop or row.codes.difference(TRANSIT_CODES)
        }

    @property
    def egresses(self) -> list[Address]:
        return [key.router for key, row in self._rows.items() if ReturnCode.EGRESS in row.codes]

    def is_ok(self) -> bool:
        """Whether an egress answered, and every router that did so answered well and once."""
        if self.unlisted or not self.egresses:
            return False
        return all(
            row.codes <= {ReturnCode.EGRESS, *TRANSIT_CODES}
            and (key.hop or ReturnCode.EGRESS in row.codes)
            and len(row.sequences) == row.count == (1 if key.hop else self.sent)
            for key, row in self._rows.items()
        )

    def rows(self) -> Iterator[Row]:
        for key, row in sorted(self._rows.items(), key=lambda each: each[0]):
            yield _named(key) | {
                "replies": len(row.sequences),
                "duplicates": row.count - len(row.sequences),
                "time_ms": round(1000 * row.total_time / row.count, 3),
                "downstream": list(map(_branch_row, row.downstreams)),
            }


def _named(key: _Key) -> Row:
    return key._asdict() | {"router": str(key.router), "result": code_name(key.code)}


def _branch_row(branch: DownstreamMapping) -> Row:
    return {
        "router": str(branch.address),
        "labels": list(branch.labels),
        "mtu": branch.mtu,
        "result": code_name(branch.code),
        "code": branch.code,
        "subcode": branch.subcode,
    }


def missing_row(silence: MissingRouter) -> Mapping[str, object]:
    router, reason, upstream, ago = silence
    return {
        "router": str(router),
        "reason": reason,
        "upstream": upstream and str(upstream),
        "seconds_ago": ago and round(ago, 1),
    }
