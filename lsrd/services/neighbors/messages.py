"""The PIM Hello (RFC 7761, section 4.9.2) with lsrd's private option."""

from dataclasses import dataclass
from enum import IntFlag
from ipaddress import IPv4Address, IPv6Address

from lsrd.core.message import Message

FOREVER = 0xFFFF
"""The hold time that never runs out."""
MAX_IPV6_ADDRESSES = 32
MAX_SECONDARY_ADDRESSES = 96
"""A Hello lists this many addresses of its interface at most, so that it fits any link."""


class Capability(IntFlag):
    """What an lsrd router can do, as 32 bits. Unknown bits are kept and ignored."""

    FLOODS = 1
    """It takes X, Y and Z."""
    LABELLED_JOINS = 2
    """It takes a label as a join attribute."""
    EDGE = 4
    """It has an edge interface that is up."""
    MLDP = 8
    """It, or a router beyond it, uses mLDP, so its neighbours should run LDP."""


@dataclass(frozen=True, slots=True)
class Hello(Message):
    protocol = "neighbors"

    address: IPv4Address
    hold_time: int
    """Seconds; zero says goodbye."""
    generation: int | None
    priority: int | None
    router_id: IPv4Address | None = None
    """From the private option, like `abilities`; None from a router that is not lsrd."""
    abilities: Capability = Capability(0)  # noqa: RUF009
    join_attributes: bool = False
    """Whether it can parse them (RFC 5384, section 3.2)."""
    ipv6: tuple[IPv6Address, ...] = ()
    """From the Address List option, so that an IPv6 route can name its sender."""
    secondary: tuple[IPv4Address, ...] = ()
    """The sender's other IPv4 addresses on the link, from the same option."""
    mldp_distance: int | None = None
    """With `Capability.MLDP`, the hops from the sender to the nearest router that uses mLDP."""
    keeps_forwarding: bool = False
    """Whether the sender's kernel goes on switching unicast labels while its daemon restarts."""

    def __str__(self) -> str:
        who = f" router-id {self.router_id}" if self.router_id else ""
        return f"Hello from {self.address}{who} hold {self.hold_time}s generation {self.generation}"
