"""Converts a Bundle's header to and from its Scapy layer.

The messages inside a bundle are encoded and decoded by `lsrd.router.wire`.
"""

import lsrd_codecs as layers
from lsrd.core.codec import ABOUT_A_GROUP, LsrCodec, enum_of
from lsrd.services.bundles.messages import Bundle, BundleType

_FIELDS = ABOUT_A_GROUP | {"purpose": enum_of(BundleType, "purpose")}

CODECS = (LsrCodec(Bundle, layers.Bundle, _FIELDS),)
