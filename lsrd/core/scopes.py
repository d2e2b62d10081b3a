"""Handles IPv6 address scopes: multicast scope boundaries and link-local addresses.

See RFC 4291, sections 2.5.6 and 2.7, and RFC 7346.
"""

from ipaddress import IPv6Address

from lsrd.forwarding.entry import Address, Mac

SCOPES = {"realm": 3, "admin": 4, "site": 5, "organization": 8}
"""The named multicast scopes that are wider than a link and narrower than global."""
ROUTED_SCOPES = range(3, 16)


def crosses_boundary(group: Address, boundary: int) -> bool:
    """Tell whether a group may cross a boundary of this scope. IPv4 groups always may."""
    return group.version == 4 or group.packed[1] & 15 > boundary


def in_every_scope(prefix: str) -> list[str]:
    """Expand a prefix such as ff3x::/32, where x is any scope, to one prefix per routed scope."""
    return [f"{prefix[:3]}{scope:x}{prefix[4:]}" for scope in ROUTED_SCOPES]


def link_local_of(mac: Mac) -> IPv6Address:
    """Return the link-local address that Linux derives from a MAC (RFC 4291, appendix A)."""
    identifier = bytes((mac[0] ^ 2,)) + mac[1:3] + b"\xff\xfe" + mac[3:]
    return IPv6Address(b"\xfe\x80" + bytes(6) + identifier)
