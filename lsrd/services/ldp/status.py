"""Lists LDP's status codes, with which of them are fatal, and the names of its capabilities."""

from enum import IntEnum

LAST_STATUS = 2**30 - 1


class Status(IntEnum):
    """The Status Data of a Status TLV. A code that is not listed here is also a valid `Status`."""

    # RFC 5036, section 3.9
    SUCCESS = 0x00
    BAD_LDP_IDENTIFIER = 0x01
    BAD_PROTOCOL_VERSION = 0x02
    BAD_PDU_LENGTH = 0x03
    UNKNOWN_MESSAGE_TYPE = 0x04
    BAD_MESSAGE_LENGTH = 0x05
    UNKNOWN_TLV = 0x06
    BAD_TLV_LENGTH = 0x07
    MALFORMED_TLV_VALUE = 0x08
    HOLD_TIMER_EXPIRED = 0x09
    SHUTDOWN = 0x0A
    LOOP_DETECTED = 0x0B
    UNKNOWN_FEC = 0x0C
    NO_ROUTE = 0x0D
    NO_LABEL_RESOURCES = 0x0E
    LABEL_RESOURCES_AVAILABLE = 0x0F
    REJECTED_NO_HELLO = 0x10
    REJECTED_ADVERTISEMENT_MODE = 0x11
    REJECTED_MAX_PDU_LENGTH = 0x12
    REJECTED_LABEL_RANGE = 0x13
    KEEPALIVE_TIMER_EXPIRED = 0x14
    LABEL_REQUEST_ABORTED = 0x15
    MISSING_MESSAGE_PARAMETERS = 0x16
    UNSUPPORTED_ADDRESS_FAMILY = 0x17
    REJECTED_BAD_KEEPALIVE_TIME = 0x18
    INTERNAL_ERROR = 0x19

    # RFC 5561
    UNSUPPORTED_CAPABILITY = 0x2E

    # RFC 6388, section 11
    LDP_MP_STATUS = 0x40

    # RFC 3212, section 5.3
    BAD_EXPLICIT_ROUTING_TLV = 0x04000001
    BAD_STRICT_NODE = 0x04000002
    BAD_LOOSE_NODE = 0x04000003
    BAD_INITIAL_ER_HOP = 0x04000004
    RESOURCE_UNAVAILABLE = 0x04000005
    TRAFFIC_PARAMETERS_UNAVAILABLE = 0x04000006
    LSP_PREEMPTED = 0x04000007
    MODIFY_REQUEST_NOT_SUPPORTED = 0x04000008

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        if not isinstance(value, int) or not 0 <= value <= LAST_STATUS:
            return None
        status = int.__new__(cls, value)  # not cached, since a peer can send a billion codes
        status._name_, status._value_ = f"STATUS_{value:#010x}", value
        return status

    @property
    def is_fatal(self) -> bool:
        """Whether the status is sent with the E bit, which ends the session."""
        return self in _FATAL

    @property
    def is_forwarded(self) -> bool:
        """Whether it must be sent with the F bit (RFC 3212, section 3.4)."""
        return Status.BAD_EXPLICIT_ROUTING_TLV <= self <= Status.MODIFY_REQUEST_NOT_SUPPORTED

    def __str__(self) -> str:
        words = (word if word in _ACRONYMS else word.lower() for word in self.name.split("_"))
        return " ".join(words).replace("rejected", "session rejected:")

    def __format__(self, spec: str) -> str:
        return format(int(self) if spec.endswith(("d", "x", "X")) else str(self), spec)


_ACRONYMS = frozenset({"ER", "FEC", "LDP", "LSP", "MP", "PDU", "TLV"})
_FATAL = frozenset(
    {
        Status.BAD_LDP_IDENTIFIER,
        Status.BAD_PROTOCOL_VERSION,
        Status.BAD_PDU_LENGTH,
        Status.BAD_MESSAGE_LENGTH,
        Status.BAD_TLV_LENGTH,
        Status.MALFORMED_TLV_VALUE,
        Status.HOLD_TIMER_EXPIRED,
        Status.SHUTDOWN,
        Status.REJECTED_NO_HELLO,
        Status.REJECTED_ADVERTISEMENT_MODE,
        Status.REJECTED_MAX_PDU_LENGTH,
        Status.REJECTED_LABEL_RANGE,
        Status.KEEPALIVE_TIMER_EXPIRED,
        Status.REJECTED_BAD_KEEPALIVE_TIME,
        Status.INTERNAL_ERROR,
    }
)

CAPABILITIES = {
    0x0506: "dynamic-announcement",
    0x0507: "upstream-labels",
    0x0508: "p2mp",
    0x0509: "mp2mp",
    0x050A: "make-before-break",
    0x050B: "typed-wildcard",
    0x050C: "multi-topology",
    0x050D: "state-advertisement-control",
    0x050F: "targeted-application",
    0x0603: "unrecognized-notification",
    0x0700: "iccp",
    0x0902: "hsmp",
    0x0972: "node-protection",
    0x0974: "egress-protection",
}
"""The names of the capabilities, by TLV type (RFC 5561, section 3)."""


def capability_name(tlv_type: int) -> str:
    return CAPABILITIES.get(tlv_type, f"{tlv_type:#06x}")
