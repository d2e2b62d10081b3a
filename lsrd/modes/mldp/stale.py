"""Matches the entries that a previous daemon left with the multipoint LSPs they belong to.

After a graceful restart, this lets each LSP keep its labels, so that forwarding is not interrupted.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable

from lsrd.forwarding.entry import Branch, Entry, Flow, InBranch, Mac, TreeId

_Recipient = tuple[str, Mac | None]


class StaleLspEntries:
    """The previous daemon's label entries that no LSP has claimed yet.

    An entry does not record its FEC. An in-band LSP's entry is recognised by its source and group.
    A static LSP's is recognised by its outgoing labels, which peers advertise again after our
    restart.
    """

    def __init__(self) -> None:
        self._by_key: dict[Hashable, dict[TreeId, Entry]] = {}
        self._recipients: dict[str, Counter[_Recipient]] = defaultdict(Counter)
        """By incoming interface, the peers and LANs to which entries of static LSPs send."""

    def __bool__(self) -> bool:
        return bool(self._by_key)

    def add(self, entry: Entry) -> None:
        for key in _keys_of(entry):
            self._by_key.setdefault(key, {})[entry.id] = entry
        for interface in _static_arrivals(entry):
            self._recipients[interface] += Counter(map(_recipient_of, entry.branches))

    def remove(self, entry: Entry) -> None:
        for key in _keys_of(entry):
            del self._by_key[key][entry.id]
            if not self._by_key[key]:
                del self._by_key[key]
        for interface in _static_arrivals(entry):
            self._recipients[interface] -= Counter(map(_recipient_of, entry.branches))

    def clear(self) -> None:
        self._by_key.clear()
        self._recipients.clear()

    def of_lsp(self, flow: Flow | None, branches: Iterable[Branch]) -> list[Entry]:
        """Return an LSP's stale entries, found by its (S, G) or, with no `flow`, by its branches.

        A stream has several LSPs if leaves name its root differently. Their branches then tell them
        apart.
        """
        keys = dict.fromkeys(map(_key_of, branches))
        if flow is None:
            found = (self._by_key.get(key, {}) for key in keys)
            return list({tree: entry for each in found for tree, entry in each.items()}.values())
        entries = list(self._by_key.get(flow, {}).values())
        if len(entries) == 1:
            return entries
        return [each for each in entries if any(_key_of(old) in keys for old in each.branches)]

    def may_serve_others(self, ways: Iterable[InBranch], branches: Iterable[Branch]) -> bool:
        """Tell whether an unclaimed static entry would lose a branch if it were replaced now.

        That is an entry which accepts packets by one of `ways`, and sends them to a peer or a LAN
        that none of `branches` leads to.
        """
        served = set(map(_recipient_of, branches))
        return any(not served.issuperset(self._recipients.get(way.interface, ())) for way in ways)


def accepts_from(entry: Entry, ways: Iterable[InBranch]) -> bool:
    """Tell whether an entry accepts packets from the peer that has these in-branches."""
    return any(
        old.interface == new.interface and (old.mac == new.mac or None in (old.mac, new.mac))
        for new in ways
        for old in entry.accepts or ()
    )


def _keys_of(entry: Entry) -> set[Hashable]:
    if entry.source and entry.group:
        return {Flow(entry.source, entry.group)}
    return {_key_of(each) for each in entry.branches if each.labels}


def _static_arrivals(entry: Entry) -> set[str]:
    """Return the incoming interfaces of an entry, if it is a static LSP's and leads to a peer."""
    is_static = not (entry.source and entry.group) and any(each.labels for each in entry.branches)
    return {way.interface for way in entry.accepts or ()} if is_static else set()


def _recipient_of(branch: Branch) -> _Recipient:
    return branch.interface, branch.mac


def _key_of(branch: Branch) -> Hashable:
    return branch.interface, branch.mac, branch.labels
