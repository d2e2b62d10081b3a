"""Defines the settings of a simulated customer's router. The defaults are the RFCs' own."""

from dataclasses import dataclass

from lsrd.forwarding.entry import Address

PROPAGATION_DELAY, OVERRIDE_INTERVAL = 0.5, 2.5
HOLD_FACTOR = 3.5
"""A Hello or a Join is valid for this many of its periods."""


@dataclass(frozen=True, slots=True)
class CustomerSettings:
    """The times are in seconds, and have the names of RFC 7761, section 4.11."""

    rps: tuple[Address, ...] = ()
    """The RP of each IP version. Without one, the router builds only source trees."""
    priority: int = 1
    switches_to_source_tree: bool = True
    always_prunes_shared_tree: bool = False
    """Whether the switch is followed by an (S, G, rpt) Prune even if both trees come from one
    neighbour. The RFC asks for that Prune only if they come from two."""
    hello_period: float = 30
    triggered_hello_delay: float = 5
    join_period: float = 60
    keepalive_period: float = 210
    register_suppression_time: float = 60
    register_probe_time: float = 5
    assert_time: float = 180
    assert_override_interval: float = 3
    query_interval: float = 125
    query_response_interval: float = 10
