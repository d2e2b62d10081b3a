"""Converts a Bundle's header to and from its Scapy layer.

The messages inside a bundle are encoded and decoded by `lsrd.router.wire`.
"""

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
