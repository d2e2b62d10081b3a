"""Checks an echo request against this router's labels and FECs, and chooses the reply's return
code.

The procedure is that of RFC 8029, section 4.4, and RFC 6425, section 4.2.
"""

from typing import NamedTuple

from lsrd.core.host import Host, Interface
from lsrd.forwarding.entry import IPV4_NULL, IPV6_NULL, Action, Address, Entry, Label, Space
from lsrd.oam.ping.lsps import LspLookup
from lsrd.oam.ping.messages import (
    ALERT_LABEL,
    ANY_ROUTER,
    UNKNOWN_ROUTER,
    DownstreamMapping,
    EchoRequest,
    Fec,
    NilFec,
    ReturnCode,
    lsp_labels,
    without_entropy,
)
from lsrd.services.ldp.multipoint import MultipointFec
from lsrd.services.ldp.peer import IMPLICIT_NULL

_ALWAYS_POPPED = IPV4_NULL, ALERT_LABEL, IPV6_NULL


class Verdict(NamedTuple):
    """The return code, subcode and downstream mappings of a reply."""

    code: ReturnCode
    depth: int = 0
    """The position in the label stack or FEC stack that the code is about. The bottom is 1."""
    downstreams: tuple[DownstreamMapping, ...] = ()


def is_own_address(host: Host, address: Address) -> bool:
    return address == host.router_id or address in host.routes.own_addresses(address.version)


class RequestValidator:
    """Validates one echo request. The comments give the step numbers of section 4.4."""

    def __init__(
        self, host: Host, lsps: LspLookup, interface: Interface, request: EchoRequest
    ) -> None:
        self._host = host
        self._lsps = lsps
        self._interface = interface
        self._request = request
        self._labels = list(without_entropy(each.label for each in request.stack))

    def verdict(self) -> Verdict:
        if self._request.not_understood:  # step 1
            return Verdict(ReturnCode.NOT_UNDERSTOOD)
        if not self._request.fecs:
            return Verdict(ReturnCode.MALFORMED)
        for depth in range(len(self._labels), 0, -1):  # steps 3 and 4
            if (label := self._labels[-depth]) not in _ALWAYS_POPPED:
                entry = self._host.table.get(Label(Space.UNICAST, label))
                if entry is None:
                    return Verdict(ReturnCode.NO_LABEL_ENTRY, depth)
                if entry.action is not Action.POP:
                    return self._switched(entry, depth)
        return (
            Verdict(ReturnCode.DOWNSTREAM_MISMATCH)
            if self._has_mapping_mismatch()
            else self._at_egress()
        )

    def _switched(self, entry: Entry, depth: int) -> Verdict:
        """Validate a label that is switched here (step 4).

        A leaf of a multipoint LSP takes this path too, because its label has a forwarding entry.
        """
        if self._has_mapping_mismatch():
            return Verdict(ReturnCode.DOWNSTREAM_MISMATCH, depth)
        fecs, expected = self._request.fecs, self._request.downstream
        onward = self._lsps.downstreams(entry.branches)
        mappings = tuple(onward) if expected else ()
        fec_depth = self._fec_depth(depth)
        fec = fecs[-fec_depth] if fec_depth <= len(fecs) else None
        is_checked = isinstance(fec, MultipointFec) or (expected and expected.address != ANY_ROUTER)
        if fec and is_checked and not isinstance(fecs[0], NilFec):
            if fault := self._fault(fec, self._labels[-depth]):
                return Verdict(fault, fec_depth)
            if (binding := self._lsps.binding(fec)) and binding.is_egress:
                bud_branches = (
                    each._replace(code=ReturnCode.SWITCHED, subcode=depth) for each in mappings
                )
                return Verdict(ReturnCode.EGRESS, fec_depth, tuple(bud_branches))
        if not onward:
            return Verdict(ReturnCode.NO_MPLS_FORWARDING, depth)
        is_unknown = expected and expected.address == UNKNOWN_ROUTER
        code = ReturnCode.UPSTREAM_UNKNOWN if is_unknown else ReturnCode.SWITCHED
        return Verdict(code, depth, mappings)

    def _at_egress(self) -> Verdict:
        """Validate at the egress (step 6): check each FEC, bottom first, against its label."""
        fecs, labels = self._request.fecs, self._labels.copy()
        for depth, fec in enumerate(() if isinstance(fecs[0], NilFec) else reversed(fecs), 1):
            binding = self._lsps.binding(fec)
            was_popped_for_us = binding and IMPLICIT_NULL in binding.labels
            label = labels.pop() if labels and not was_popped_for_us else IMPLICIT_NULL
            if fault := self._fault(fec, label):
                return Verdict(fault, depth)
        return Verdict(ReturnCode.EGRESS, 1)

    def _fault(self, fec: Fec, label: int) -> ReturnCode | None:
        """Return the error code if a label is not this router's for a FEC (section 4.4.1)."""
        if isinstance(fec, NilFec):
            return None if label in _ALWAYS_POPPED else ReturnCode.WRONG_LABEL
        binding = self._lsps.binding(fec)
        if not (binding and binding.labels):
            return ReturnCode.NO_MAPPING
        return None if label in binding.labels else ReturnCode.WRONG_LABEL

    def _fec_depth(self, depth: int) -> int:
        """Convert a label's depth to its FEC's. An implicit null has a FEC but no label."""
        expected = self._request.downstream
        labels = reversed(expected.labels if expected else ())
        real = [place for place, label in enumerate(labels, 1) if label != IMPLICIT_NULL]
        return real[depth - 1] if depth <= len(real) else depth

    def _has_mapping_mismatch(self) -> bool:
        """Tell whether the request's downstream mapping names another router, link or label."""
        expected = self._request.downstream
        if not expected or expected.address == ANY_ROUTER:
            return False
        if expected.labels and lsp_labels(expected.labels) != lsp_labels(self._labels):
            return True
        if expected.address == UNKNOWN_ROUTER:
            return False
        on_the_link = [each.ip for each in self._interface.addresses] or [self._host.router_id]
        is_this_link = isinstance(expected.interface, int) or expected.interface in on_the_link
        return not (is_this_link and is_own_address(self._host, expected.address))
