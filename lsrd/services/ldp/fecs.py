"""Decides which prefixes get an LSP, and which route each of those LSPs follows.

In LDP's terms, those prefixes are the Forwarding Equivalence Classes (FECs). The module also
enforces `ldp.max-fecs`, by evicting the prefixes that matter least.
"""

from collections.abc import Iterable, Mapping
from ipaddress import ip_network

from lsrd.core.host import NextHop
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Prefix
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.services.ldp.context import LspContext
from lsrd.services.ldp.prefix_lsp import ExplicitPath, FecRoute, is_host_prefix

_Rank = tuple[bool, bool, int, bool]
"""A prefix's priority: whether it is this router's own, whether it is a FEC, its length, and
whether a peer has advertised a label for it. At `max-fecs`, a prefix evicts one of lower rank.
"""


class FecSelector:
    """Selects as FECs the routes through lsrd's interfaces, and the local addresses on no link.

    Other routes matter only where the LSP of a wider prefix would capture their packets. Each
    lookup is about one prefix, so its cost does not depend on the size of the routing table.
    """

    def __init__(self, context: LspContext) -> None:
        self.table: Mapping[Prefix, tuple[NextHop, ...]] = {}
        self.own: dict[Prefix, None] = {}
        self.explicit_paths: PrefixMap[ExplicitPath] = PrefixMap()
        self.has_overflowed = False
        self._context = context
        self._host = context.host
        self._is_on = False
        self._ranks: dict[Prefix, _Rank] = {}
        self._by_rank: dict[_Rank, dict[Prefix, None]] = {}

    def refresh(self, is_on: bool, explicit_paths: Mapping[Prefix, ExplicitPath]) -> None:
        """Read the current routes, local addresses and explicit LSPs."""
        host = self._host
        self._is_on = is_on
        self.table = host.routes.table() if is_on and not self._context.is_on_request else {}
        addresses = (host.router_id, *host.routes.own_addresses()) if is_on else ()
        self.own = dict.fromkeys(ip_network(each.packed) for each in addresses)
        self.explicit_paths = PrefixMap(explicit_paths.items())

    def route_of(self, prefix: Prefix) -> FecRoute | None:
        """Return the route that a prefix's LSP follows, or None if it has none."""
        if not self._is_on:
            return None
        is_on_request = self._context.is_on_request
        if prefix in self.own:
            return FecRoute((), is_fec=is_on_request or self._is_announced(prefix))
        if prefix.prefixlen and (hops := self.table.get(prefix)) is not None:
            return FecRoute(hops, self._leaves_by_lsrd(hops))
        if not is_on_request and self.explicit_paths.get(prefix):
            return FecRoute((), is_fec=False)
        address = prefix.network_address
        if self.follows_wider_route(prefix) and (hops := self._host.routes.lookup(address)):
            return FecRoute(hops, self._leaves_by_lsrd(hops), is_longest_match=not is_on_request)
        return None

    def follows_wider_route(self, prefix: Prefix) -> bool:
        """Tell whether a prefix follows a wider route, having none of its own in `table`."""
        return (self._context.is_on_request or is_host_prefix(prefix)) and prefix not in self.table

    def explicit_path_of(self, prefix: Prefix, route: FecRoute | None) -> ExplicitPath | None:
        """Return the explicit LSP that carries a prefix's packets.

        The explicit LSP of a wider prefix never carries those of a connected prefix.
        """
        if route is None:
            return None
        is_bound = not route.hops and self.explicit_paths.get(prefix)
        return self.explicit_paths.match_prefix(prefix) if route.has_gateway or is_bound else None

    def admit(self, prefix: Prefix, route: FecRoute, is_labelled: bool) -> Prefix | None:
        """Count a prefix against `max-fecs`.

        Return the prefix that loses its place, which may be this one.
        """
        self.release(prefix)
        rank = prefix in self.own, route.is_fec, prefix.prefixlen, is_labelled
        evicted = None
        if len(self._ranks) >= self._context.settings.max_fecs:
            self.has_overflowed = True
            self._host.refuse(Drop.TABLE_FULL, "some routes get no LSP; raise ldp.max-fecs")
            if (lowest := min(self._by_rank)) >= rank:
                return prefix
            self.release(evicted := next(reversed(self._by_rank[lowest])))
        self._ranks[prefix] = rank
        self._by_rank.setdefault(rank, {})[prefix] = None
        return evicted

    def release(self, prefix: Prefix) -> None:
        if rank := self._ranks.pop(prefix, None):
            del self._by_rank[rank][prefix]
            if not self._by_rank[rank]:
                del self._by_rank[rank]

    @property
    def has_room(self) -> bool:
        return len(self._ranks) < self._context.settings.max_fecs

    def _leaves_by_lsrd(self, hops: Iterable[NextHop]) -> bool:
        return any(hop.interface in self._host.interfaces for hop in hops)

    def _is_announced(self, own: Prefix) -> bool:
        """Tell whether a local address is a FEC.

        One on a link is not, since the link's prefix covers it.
        """
        if own.network_address == self._host.router_id:
            return True
        wider = (self.table.get(own.supernet(new_prefix=n)) for n in range(31, 0, -1))
        return not (own.is_loopback or any(hops and not hops[0].gateway for hops in wider))
