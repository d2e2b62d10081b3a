"""Names every reason for which lsrd drops a packet or a control message.

Each reason has a counter of its own, which `lsrd show drops` prints with its meaning.
"""

from enum import StrEnum


class Drop(StrEnum):
    """A drop reason. Its value is the counter's name, and `meaning` explains it to users."""

    meaning: str

    def __new__(cls, name: str, meaning: str) -> "Drop":
        reason = str.__new__(cls, name)
        reason._value_ = name
        reason.meaning = meaning
        return reason

    # In the data plane. The eBPF program knows the first fourteen by their positions.
    MALFORMED = "malformed", "a frame that is cut short, or is not IP where its last label goes"
    LABEL_ON_EDGE = "label-on-edge", "a labelled frame or LSR message on an edge interface"
    FOREIGN_SOURCE = "foreign-source", "the route to the source does not leave by that edge"
    TTL_EXPIRED = "ttl-expired", "the TTL allows no further hop"
    NO_ENTRY = "no-entry", "no protocol has a tree for the packet"
    WRONG_IN_BRANCH = "wrong-in-branch", "not from the tree's upstream neighbour (RPF)"
    NO_OUT_BRANCH = "no-out-branch", "nobody beyond this router wants the tree"
    TOO_BIG = "too-big", "a copy exceeds the link's MTU and may not be fragmented"
    SEND_FAILED = "send-failed", "the kernel refused a copy: link down or queue full"
    BROKEN_LSP = "broken-lsp", "an LSP ends too early, and its inner label means nothing here"
    DENIED = "denied", "a `deny` range, or an edge's `allow-sends` or `allow-joins`, forbids it"
    REDUNDANT = "redundant", "members get this packet from a protected stream's other tree"
    BAD_BIER_HEADER = "bad-bier-header", "it is cut short, or has another version or length"
    UNKNOWN_BFR_ID = "unknown-bfr-id", "a BIER packet has a bit for which the BIFT has no neighbour"
    HOLD_FULL = "hold-full", "no room to wait for the tree's label"
    HOLD_EXPIRED = "hold-expired", "the tree's label did not come in time"
    OVERRUN = "overrun", "frames came faster than the daemon could read them"
    MODE_FAILED = "mode-failed", "a mode's per-packet function raised an error or returned nonsense"

    # In the protocols.
    BAD_MESSAGE = "bad-message", "a control message that cannot be decoded or makes no sense"
    NOT_A_NEIGHBOR = "not-a-neighbor", "an LSR message from a router that has sent no Hello"
    NO_ROUTE = "no-route", "no route through an LSR to where a message must go"
    UNREACHABLE = "unreachable", "a group's RP, core or manager does not answer"
    WRONG_MODE = "wrong-mode", "another router's config gives a group another mode or root"
    NO_LABEL = "no-label", "a Request that the BLAC has no label for"
    PING_RATE = "ping-rate", "an echo request beyond ping.max-rate"
    ICMP_RATE = "icmp-rate", "an ICMP Time Exceeded beyond icmp.max-rate"
    NOT_AUTHENTIC = "not-authentic", "an LDP connection or Hello without the required TCP MD5 key"
    TABLE_FULL = "table-full", "a table is at its limit"
