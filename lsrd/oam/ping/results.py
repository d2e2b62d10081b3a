"""Collects the replies to one LSP ping, decides whether it passed, and builds its report."""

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
from lsrd.units import milliseconds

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
    """The return codes of the header and of the downstream mappings."""
    sequences: set[int] = field(default_factory=set)
    count: int = 0
    total_time: float = 0.0


class MissingRouter(NamedTuple):
    """A router that should have answered and did not. `reason` says why it was expected."""

    router: Address
    reason: str
    upstream: Address | None = None
    seconds_ago: float | None = None


class PingResults:
    """The replies to one ping, grouped by hop, router and return code."""

    def __init__(self) -> None:
        self.sent = 0
        self.unlisted = 0
        """The number of replies that were left out because of `MAX_ROWS`."""
        self.silent_hops: list[MissingRouter] = []
        self._rows: dict[_Key, _Replies] = {}

    def add(self, reply: EchoReply, hop: int | None, seconds: float) -> Row | None:
        """Record a reply, and return its line for the user. Return None if the table is full."""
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
        return _key_fields(key) | facts | {"time_ms": milliseconds(seconds)}

    @property
    def routers(self) -> set[Address]:
        """Return the routers that have answered, except for healthy transit routers of a trace."""
        rows = self._rows.items()
        return {key.router for key, row in rows if not key.hop or row.codes - {*TRANSIT_CODES}}

    @property
    def egresses(self) -> list[Address]:
        return [key.router for key, row in self._rows.items() if ReturnCode.EGRESS in row.codes]

    def is_ok(self) -> bool:
        """Tell whether an egress answered, and no reply was missing, doubled or an error."""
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
            yield _key_fields(key) | {
                "replies": len(row.sequences),
                "duplicates": row.count - len(row.sequences),
                "time_ms": round(1000 * row.total_time / row.count, 3),
                "downstream": list(map(_branch_row, row.downstreams)),
            }


def _key_fields(key: _Key) -> Row:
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


def missing_row(missing: MissingRouter) -> Mapping[str, object]:
    router, reason, upstream, ago = missing
    return {
        "router": str(router),
        "reason": reason,
        "upstream": upstream and str(upstream),
        "seconds_ago": ago and round(ago, 1),
    }
