"""Looks up LSPs in the control plane for LSP ping.

It finds the FEC that a user's options name, and that FEC's labels and branches. LDP answers for
unicast LSPs, and the modes for multipoint ones.
"""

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
    """Gives the sender and the responder one view of unicast and multipoint LSPs."""

    def __init__(self, host: Host, ldp: Ldp, modes: Iterable[Mode]) -> None:
        self._host = host
        self._ldp = ldp
        self._mldp = next(each for each in modes if isinstance(each, MldpMode))

    def fec_for(self, options: PingOptions) -> Fec:
        """Return the FEC that the options of `lsrd ping` name."""
        if options.target and options.group:
            return self._carrier(_flow(options.target, options.group), options.root)
        if options.target:
            return self._prefix(options.target)
        opaque = options.opaque or generic_id(options.lsp_id or 0)
        kind = MultipointType.MP2MP if options.mp2mp else MultipointType.P2MP
        return MultipointFec(kind, options.root or self._host.router_id, opaque)

    def binding(self, fec: Fec) -> FecBinding | None:
        """Return this router's labels and branches for a FEC, or None if it has no such LSP."""
        if isinstance(fec, Prefix):
            return self._ldp.binding(fec)
        if isinstance(fec, MultipointFec) and (lsp := self._mldp.lsps.get(fec)):
            labels = [each.id.value for each in lsp.entries if isinstance(each.id, Label)]
            return FecBinding(labels, lsp.use is not None, lsp.outlets() or lsp.branches())
        return None

    def is_on_standby(self, fec: Fec, label: int) -> bool:
        """Tell whether a label belongs to a make-before-break path whose data is still dropped."""
        lsp = self._mldp.lsps.get(fec) if isinstance(fec, MultipointFec) else None
        return bool(lsp and lsp.upstream.inactive and lsp.upstream.inactive.label == label)

    def ingress_branches(self, fec: Fec) -> tuple[Branch, ...]:
        """Return the branches by which a packet enters the LSP. Request an on-demand LSP first."""
        if isinstance(fec, Prefix):
            self._ldp.request_lsp(fec)
        binding = self.binding(fec)
        return binding.branches if binding else ()

    def why_unusable(self, fec: Fec) -> str:
        """Explain why `ingress_branches` has found no branch."""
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
        """Return a mapping for each branch that leads to an LDP peer (RFC 8029, section 3.4)."""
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
        """Return the FEC of the multipoint LSP that carries an (S, G)."""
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
        """Parse a prefix.

        A bare address means the longest prefix that contains it and has an LSP.
        """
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
