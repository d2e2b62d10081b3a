"""A bundle to and from its Scapy layer. `lsrd.router.wire` itself sees to the messages inside."""

import lsrd_codecs as layers
from lsrd.core.codec import ABOUT_A_GROUP, Conversion, LsrCodec
from lsrd.core.message import Malformed
from lsrd.services.bundles.messages import Bundle, BundleType


def _read_purpose(number: int) -> BundleType:
    try:
        return BundleType(number)
    except ValueError:
        raise Malformed(f"purpose {number}") from None


CODECS = (
    LsrCodec(Bundle, layers.Bundle, ABOUT_A_GROUP | {"purpose": Conversion(int, _read_purpose)}),
)
