"""Defines the config's `pim` section: the RP's addresses, and the timers of PIM on edges.

The timers default to those of RFC 7761, section 4.11.
"""

from typing import Annotated

from pydantic import Field, PlainValidator

from lsrd.core.section import Interval, Section, at_least, parse_root_address
from lsrd.forwarding.entry import Address
from lsrd.services.pim.messages import hold_time_for


def _parse_rps(value: object) -> tuple[Address, ...]:
    rps = tuple(map(_parse_rp, value if isinstance(value, list | tuple) else [value]))
    if len({rp.version for rp in rps}) < len(rps):
        raise ValueError("give one address, or a list of one IPv4 and one IPv6 address")
    return rps


def _parse_rp(text: object) -> Address:
    try:
        return parse_root_address(text)
    except ValueError:
        given = "" if text is None else f', not "{text}"'
        raise ValueError(f"the RP needs a unicast address such as 10.255.9.9{given}") from None


class PimSettings(Section):
    rp: Annotated[tuple[Address, ...], PlainValidator(_parse_rps)] = ()
    """The addresses at which the PIM routers on edges expect their RP, one of each family."""
    join_interval: Interval = 60.0
    keepalive: Interval = 185.0
    """How long a source is remembered after its last Register or Null-Register."""
    assert_time: Annotated[float, at_least("1s")] = 180.0
    assert_preference: Annotated[int, Field(strict=True, ge=0, lt=0x7FFFFFFF)] = 110
    """The metric preference of a route through a gateway. The default is OSPF's usual distance."""

    @property
    def hold_time(self) -> int:
        return hold_time_for(self.join_interval)

    def rp_for(self, group: Address) -> Address | None:
        return next((rp for rp in self.rp if rp.version == group.version), None)
