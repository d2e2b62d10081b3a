"""Looks up LSPs in the control plane for LSP ping.

It finds the FEC that a user's options name, and that FEC's labels and branches. LDP answers for
unicast LSPs, and the modes for multipoint ones.
"""

from collections.abc import Collection, Iterable
from contextlib import suppress
from ipaddress import IPv4Network, ip_address

from lsrd.errors import BadInput
from lsrd.forwarding.entry import Address, Branch, Flow, Prefix
from lsrd.oam.ping.messages import DownstreamMapping, Fec
from lsrd.oam.ping.settings import PingOptions
from lsrd.services.ldp.multipoint import MultipointFec, MultipointType, generic_id, in_band
from lsrd.services.ldp.peer import IMPLICIT_NULL
from lsrd.services.ldp.prefix_lsp import FecBinding
from lsrd.trees.mode import Mode, MultipointLsp, Services


class LspLookup:
    """Gives the sender and the responder one view of unicast and multipoint LSPs."""

    def __init__(self, services: Services, modes: Collection[Mode]) -> None:
        self._services = services
        self._host = services.host
        self._ldp = services.ldp
        self._modes = modes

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
        return lsp.binding if (lsp := self._multipoint(fec)) else None

    def is_on_standby(self, fec: Fec, label: int) -> bool:
        """Tell whether a label belongs to a make-before-break path whose data is still dropped."""
        lsp = self._multipoint(fec)
        return lsp is not None and lsp.standby_label == label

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
            if not (lsp := self._multipoint(fec)):
                return "this router has no such LSP"
            return f"it is unresolved: {lsp.problem}" if lsp.problem else "it has no branch here"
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
        if root:  # the root itself need not have the config by which the leaves chose it
            return MultipointFec(MultipointType.P2MP, root, in_band(flow))
        if fec := next(filter(None, (mode.fec_carrying(flow) for mode in self._modes)), None):
            return fec
        ours = self._services.mode_of(flow.group)
        raise BadInput(f"{flow.group} is {ours} here, and not mldp; use `lsrd trace` for it")

    def _multipoint(self, fec: Fec) -> MultipointLsp | None:
        if not isinstance(fec, MultipointFec):
            return None
        return next(filter(None, (mode.multipoint_lsp(fec) for mode in self._modes)), None)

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
