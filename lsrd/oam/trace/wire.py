"""Converts the request, reply and reason messages of `lsrd trace` to and from their Scapy layers.

These messages are lsrd's own. They are neither mtrace nor LSP ping.
"""

from ipaddress import IPv4Address

import lsrd_codecs as layers
from lsrd.core.codec import FLAG, ROUTER, SOURCE, TEXT, Conversion, LsrCodec, read_group
from lsrd.core.message import Malformed
from lsrd.forwarding.entry import LAST_LABEL, LIMITED_BROADCAST, Address
from lsrd.oam.trace.messages import MAX_HOPS, TraceReason, TraceReply, TraceRequest, UpstreamKind

_NO_LABEL, _NO_ROUTER = 0xFFFFFFFF, "0.0.0.0"


def _read_group(text: str) -> Address:
    return LIMITED_BROADCAST if text == str(LIMITED_BROADCAST) else read_group(text)


def _read_path(routers: list[str]) -> tuple[object, ...]:
    if not 0 < len(routers) <= MAX_HOPS:
        raise Malformed(f"a path of {len(routers)} routers")
    return tuple(map(ROUTER.read, routers))


def _read_above(number: int) -> UpstreamKind:
    if number > max(UpstreamKind):
        raise Malformed(f"an unknown kind of next hop, {number}")
    return UpstreamKind(number)


_ROUTER_OR_NONE = Conversion(
    lambda router: str(router or _NO_ROUTER),
    lambda text: None if text == _NO_ROUTER else IPv4Address(text),
)
_LABEL_OR_NONE = Conversion(
    lambda label: _NO_LABEL if label is None else label,
    lambda label: label if label <= LAST_LABEL else None,
)
_ANY_TEXT = Conversion(
    lambda text: text.encode(errors="replace")[:255], lambda text: text.decode(errors="replace")
)
_ABOUT_A_STREAM = {
    "mode": TEXT,
    "group": Conversion(str, _read_group),
    "source": SOURCE,
    "path": Conversion(lambda path: list(map(str, path)), _read_path),
}
_REQUEST_FIELDS = _ABOUT_A_STREAM | {
    **dict.fromkeys(["child", "sought", "upstream"], _ROUTER_OR_NONE),
    **dict.fromkeys(["in_lsp", "past_root", "is_coloured"], FLAG),
    "label": _LABEL_OR_NONE,
}
_REPLY_FIELDS = _ABOUT_A_STREAM | {
    **dict.fromkeys(["next_hop", "toward"], _ROUTER_OR_NONE),
    **dict.fromkeys(["is_tunnelled", "is_transit", "is_root", "is_two_way"], FLAG),
    **dict.fromkeys(["has_entry", "is_flooded", "awaits_label", "lacks_lsp"], FLAG),
    **dict.fromkeys(["in_label", "outer_label", "out_label"], _LABEL_OR_NONE),
    **dict.fromkeys(["in_interface", "out_interface"], _ANY_TEXT),
    "above": Conversion(int, _read_above),
}

CODECS = (
    LsrCodec(TraceRequest, layers.TraceRequest, _REQUEST_FIELDS),
    LsrCodec(TraceReply, layers.TraceReply, _REPLY_FIELDS),
    LsrCodec(TraceReason, layers.TraceReason, _ABOUT_A_STREAM | {"text": _ANY_TEXT}),
)
