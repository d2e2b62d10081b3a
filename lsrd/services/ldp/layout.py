"""Lists LDP's type numbers, flags and byte layouts (RFC 5036, section 3).

`reader.py` and `writer.py` share them.
"""

from struct import Struct

VERSION = 1
HELLO = 0x0100

U_BIT, F_BIT = 0x8000, 0x4000
MESSAGE_TYPE, TLV_TYPE = 0x7FFF, 0x3FFF

HEADER = Struct("!HH")
"""The start of every PDU, message and TLV: a version or a type, and the length of what follows."""
PDU_HEADER = Struct("!HH4sH")  # then the sender's LSR id and label space
MESSAGE_HEADER = Struct("!HHI")  # then the message's id

IPV4, IPV6 = 1, 2
FAMILY_OF_VERSION = {4: IPV4, 6: IPV6}
ADDRESS_SIZES = {IPV4: 4, IPV6: 16}

WILDCARD_FEC, PREFIX_FEC, CR_LSP_FEC = 1, 2, 4
PREFIX_HEADER = Struct("!BHB")  # PREFIX_FEC, family, length in bits
ROOT_HEADER = Struct("!BHB")  # a multipoint FEC's type, family, length in bytes (RFC 6388, 2.2)
MBB_STATUS = 1  # RFC 6388, section 8.2


class Tlv:
    """The TLV types of section 3.8, of RFC 3212, section 5.1, and of RFC 6388, section 11."""

    FEC = 0x0100
    ADDRESS_LIST = 0x0101
    HOP_COUNT = 0x0103
    PATH_VECTOR = 0x0104
    LABEL = 0x0200
    STATUS = 0x0300
    EXTENDED_STATUS = 0x0301
    RETURNED_PDU = 0x0302
    RETURNED_MESSAGE = 0x0303
    HELLO_PARAMETERS = 0x0400
    IPV4_TRANSPORT = 0x0401
    CONFIGURATION_SEQUENCE = 0x0402
    IPV6_TRANSPORT = 0x0403
    SESSION_PARAMETERS = 0x0500
    REQUEST_ID = 0x0600
    EXPLICIT_ROUTE = 0x0800
    IPV4_HOP = 0x0801
    IPV6_HOP = 0x0802
    LSP_ID = 0x0821
    PW_STATUS = 0x096A
    MP_STATUS = 0x096F


BYTE, WORD, ADDRESS = Struct("!B"), Struct("!I"), Struct("!4s")

STATUS = Struct("!IIH")  # code, and the id and type of the message that it is about
FATAL, FORWARD = 1 << 31, 1 << 30

HELLO_PARAMETERS = Struct("!HH")  # hold time, flags
TARGETED = 0x8000

SESSION_PARAMETERS = Struct("!HHBBH4sH")  # version, keepalive, flags, path limit, max PDU, receiver
ON_DEMAND, LOOP_DETECTION = 0x80, 0x40

ANNOUNCED = b"\x80"
"""The value of a capability parameter that has no data (RFC 5561, section 3)."""

LSP_ID = Struct("!HH4s")  # action, number, ingress
ACTION = 0x000F

HOPS = {Tlv.IPV4_HOP: Struct("!B2xB4s"), Tlv.IPV6_HOP: Struct("!B2xB16s")}  # flags, bits, address
LOOSE = 0x80
