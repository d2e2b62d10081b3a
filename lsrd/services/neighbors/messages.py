"""Defines the PIM Hello (RFC 7761, section 4.9.2), with the fields of lsrd's private option."""

from dataclasses import dataclass
from enum import IntFlag
from ipaddress import IPv4Address, IPv6Address

from lsrd.core.message import Message
from lsrd.forwarding.entry import Address

FOREVER = 0xFFFF
"""The hold time that means infinity."""
TRIGGERED_HELLO_DELAY = 5.0
"""Seconds that a router may take to send a Hello to a new neighbour (section 4.11)."""
MAX_IPV6_ADDRESSES = 32
MAX_SECONDARY_ADDRESSES = 96
"""With `MAX_IPV6_ADDRESSES`, this limits a Hello's Address List so that it fits any link."""


class Capability(IntFlag):
    """The 32 capability bits of lsrd's private Hello option. Unknown bits are kept and ignored."""

    FLOODS = 1
    """The router accepts the BLAC paper's reserved labels X, Y and Z."""
    LABELLED_JOINS = 2
    """The router accepts a label as a join attribute."""
    EDGE = 4
    """The router has an edge interface that is up."""
    MLDP = 8
    """The router, or one beyond it, uses mLDP, so its neighbours should run LDP."""


@dataclass(frozen=True, slots=True)
class Hello(Message):
    protocol = "neighbors"

    address: Address
    """It is IPv6 only on an edge with `pim: true`."""
    hold_time: int
    """Seconds. Zero means that the sender is going down."""
    generation: int | None
    priority: int | None
    router_id: IPv4Address | None = None
    """From the private option, like `capabilities`. It is None if the sender is not lsrd."""
    capabilities: Capability = Capability(0)  # noqa: RUF009
    join_attributes: bool = False
    """Whether the sender can parse join attributes (RFC 5384, section 3.2)."""
    ipv6: tuple[IPv6Address, ...] = ()
    """The sender's IPv6 addresses, from the Address List option, to match the gateways of IPv6
    routes."""
    secondary: tuple[IPv4Address, ...] = ()
    """The sender's other IPv4 addresses on the link, from the same option."""
    mldp_distance: int | None = None
    """With `Capability.MLDP`, the hops from the sender to the nearest router that uses mLDP."""
    keeps_forwarding: bool = False
    """Whether the sender's kernel goes on switching unicast labels while its daemon restarts."""
    follows_asserts: bool = False
    """Whether an lsrd router on a core link with plain routers sends its Joins to an Assert's
    winner."""
    takes_batches: bool = False
    """Whether the sender accepts a labelled frame that holds a batch of packets."""
    link_is_shared: bool = False
    """Whether the sender knows that this core link has had more than two routers."""

    def __str__(self) -> str:
        who = f" router-id {self.router_id}" if self.router_id else ""
        return f"Hello from {self.address}{who} hold {self.hold_time}s generation {self.generation}"
