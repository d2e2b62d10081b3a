"""This router's LSPs, as its control plane has them."""

from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Network, ip_address

from lsrd.core.host import Host
from lsrd.errors import BadInput
from lsrd.forwarding.entry import Address, Branch, Flow, Label, Prefix
from lsrd.modes.mldp.mode import MldpMode
from lsrd.oam.ping.messages import DownstreamMapping, Fec
from lsrd.oam.ping.settings import PingOptions
from lsrd.services.ldp.binding import FecBinding
from lsrd.services.ldp.multipoint import MultipointFec, MultipointType, generic_id, in_band
from lsrd.services.ldp.peer import IMPLICIT_NULL
from lsrd.services.ldp.service import Ldp
from lsrd.trees.mode import Mode


class LspLookup:
    def __init__(self, host: Host, ldp: Ldp, modes: Iterable[Mode]) -> None:
        self._host = host
        self._ldp = ldp
        self._mldp = next(each for each in modes if isinstance(each, MldpMode))

    def fec_for(self, asked: PingOptions) -> Fec:
        if asked.target and asked.group:
            return self._carrier(_flow(asked.target, asked.group), asked.root)
        if asked.target:
            return self._prefix(asked.target)
        opaque = asked.opaque or generic_id(asked.lsp_id or 0)
        kind = MultipointType.MP2MP if asked.mp2mp else MultipointType.P2MP
        return MultipointFec(kind, asked.root or self._host.router_id, opaque)

    def binding(self, fec: Fec) -> FecBinding | None:
        if isinstance(fec, Prefix):
            return self._ldp.binding(fec)
        if isinstance(fec, MultipointFec) and (lsp := self._mldp.lsps.get(fec)):
            labels = [each.id.value for each in lsp.entries if isinstance(each.id, Label)]
            return FecBinding(labels, lsp.use is not None, lsp.outlets() or lsp.branches())
        return None

    def is_on_standby(self, fec: Fec, label: int) -> bool:
        """Whether it is of a path that is made before the break, and whose data is dropped."""
        lsp = self._mldp.lsps.get(fec) if isinstance(fec, MultipointFec) else None
        return bool(lsp and lsp.upstream.inactive and lsp.upstream.inactive.label == label)

    def ingress_branches(self, fec: Fec) -> tuple[Branch, ...]:
        """An LSP that is made on demand is asked for."""
        if isinstance(fec, Prefix):
            self._ldp.request_lsp(fec)
        binding = self.binding(fec)
        return binding.branches if binding else ()

    def why_unusable(self, fec: Fec) -> str:
        """Why there is no way into it."""
        if not self._ldp.is_on:
            return "LDP is off here; add `ldp: {}` to the config"
        if isinstance(fec, MultipointFec):
            if not (lsp := self._mldp.lsps.get(fec)):
                return "this router has no such LSP"
            return (
                f"it is unresolved: {lsp.problem.detail}"
                if lsp.problem
                else "it has no branch here"
            )
        if not (binding := self.binding(fec)):
            return "this router has no route for it"
        return "it ends here" if binding.is_egress else "the next hop has given no label for it"

    def downstreams(self, branches: Iterable[Branch]) -> list[DownstreamMapping]:
        """The branches that lead to LDP peers, as RFC 8029's section 3.4 describes them."""
        return [
            DownstreamMapping(
                next_hop.peer.id.router,
                next_hop.address if link.addresses else link.index,
                min(link.mtu, 0xFFFF),
                branch.labels or (IMPLICIT_NULL,),
            )
            for branch in branches
            if (link := self._host.interfaces.get(branch.interface))
            for next_hop in self._ldp.on_link(branch.interface)
            if next_hop.mac == branch.mac
        ]

    def _carrier(self, flow: Flow, root: Address | None) -> MultipointFec:
        """A root need not have the config by which the leaves have chosen it."""
        if root:
            return MultipointFec(MultipointType.P2MP, root, in_band(flow))
        configured = self._mldp.fec_of(flow)
        if configured and self._mldp.lsps.get(configured):
            return configured
        standing = (lsp.fec for lsp in self._mldp.lsps if lsp.fec.flow == flow)
        if fec := next(standing, configured):
            return fec
        if (mode := self._mldp.services.mode_of(flow.group)) != self._mldp.name:
            raise BadInput(f"{flow.group} is {mode} here, and not mldp; use `lsrd trace` for it")
        return MultipointFec(MultipointType.P2MP, self._host.router_id, in_band(flow))

    def _prefix(self, text: str) -> Prefix:
        """A bare address stands for the narrowest FEC that has it."""
        with suppress(ValueError):
            prefix = IPv4Network(text, strict=False)
            if prefix.is_multicast:
                raise BadInput(f"{text} is a group; give its source first")
            wider = () if "/" in text else (prefix.supernet(n) for n in range(32))
            return next(filter(self._ldp.binding, wider), prefix)
        raise BadInput(f'"{text}" is not an IPv4 address or prefix, such as 10.255.0.3')


def _flow(source: str, group: str) -> Flow:
    with suppress(ValueError):
        flow = Flow(ip_address(source), ip_address(group))
        is_of_one_family = flow.source.version == flow.group.version
        if is_of_one_family and flow.group.is_multicast and not flow.source.is_multicast:
            return flow
    raise BadInput(f'"{source} {group}" is not a source and its group, as in 10.1.1.2 232.1.1.1')
