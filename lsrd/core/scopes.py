"""How far an IPv6 address reaches (RFC 4291, sections 2.5.6 and 2.7; RFC 7346)."""

from ipaddress import IPv6Address

from lsrd.forwarding.entry import Address, Mac

SCOPES = {"realm": 3, "admin": 4, "site": 5, "organization": 8}
"""Those between a link and the world that have a name."""
ROUTED_SCOPES = range(3, 16)


def crosses_boundary(group: Address, boundary: int) -> bool:
    """Whether a group may leave a zone of this scope. No boundary holds IPv4 back."""
    return group.version == 4 or group.packed[1] & 15 > boundary


def in_every_scope(prefix: str) -> list[str]:
    """What the RFCs mean by the x in a prefix such as ff3x::/32."""
    return [f"{prefix[:3]}{scope:x}{prefix[4:]}" for scope in ROUTED_SCOPES]


def link_local_of(mac: Mac) -> IPv6Address:
    """With the interface identifier of RFC 4291, appendix A, as Linux makes it."""
    identifier = bytes((mac[0] ^ 2,)) + mac[1:3] + b"\xff\xfe" + mac[3:]
    return IPv6Address(b"\xfe\x80" + bytes(6) + identifier)
