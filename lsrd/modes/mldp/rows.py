"""Describes multipoint LSPs for `lsrd show mldp` and `lsrd show lib`, as JSON rows and as text."""

from collections.abc import Iterator

from lsrd.core.protocol import Row, lib_row
from lsrd.forwarding.entry import Branch, Flow, Label
from lsrd.modes.mldp.context import MODE, Problem, Reason
from lsrd.modes.mldp.inband import no_root
from lsrd.modes.mldp.lsp import Lsp
from lsrd.services.ldp.multipoint import MultipointFec, MultipointType, in_band
from lsrd.trees.mode import Keys


def lsp_row(lsp: Lsp) -> Row:
    """Return an LSP's row of `lsrd show mldp`."""
    fec, active, inactive = lsp.fec, lsp.upstream.active, lsp.upstream.inactive
    state = "up" if lsp.is_root or lsp.upstream.is_settled else "waiting"
    return _fec_row(fec, lsp.problem, state) | {
        "role": lsp.role,
        "upstream": active and str(active.peer),
        "in_label": lsp.in_label,
        "upward_label": active and active.upward,
        "moving_to": inactive and str(inactive.peer),
        "downstream": [
            {"peer": str(peer), "label": child.label, "upward_label": child.upward}
            for peer, child in lsp.children.items()
            if not (active and active.peer is peer)
        ],
        "interfaces": list(lsp.use.lans) if lsp.use else [],
    }


def over_limit_row(fec: MultipointFec) -> Row:
    """Return the row of an LSP that this router wants, but that `max-trees` keeps out."""
    problem = Problem(Reason.NO_ROOM, f"no room for {fec}; raise mldp.max-trees")
    return _fec_row(fec, problem, "unresolved")


def rootless_row(flow: Flow) -> Row:
    """Return the row of a stream that a host wants, but for which no root is configured."""
    return _row(MultipointType.P2MP, in_band(flow), flow, no_root(flow), "unresolved")


def lib_rows(lsp: Lsp) -> Iterator[Row]:
    """Yield an LSP's rows of the label information base, one for each outgoing branch."""
    ways = [((None, None), lsp.ingress_branches())] if lsp.is_root or lsp.use else []
    for arrival, branches in [*ways, *_switched(lsp)]:
        for branch in branches:
            departure = branch.interface, next(iter(branch.labels), None)
            yield lib_row(MODE, lsp.fec, arrival, departure, branch.gateway)


def _switched(lsp: Lsp) -> Iterator[tuple[tuple[str | None, int | None], tuple[Branch, ...]]]:
    for entry in lsp.entries:
        assert isinstance(entry.id, Label)
        interface = next((way.interface for way in entry.accepts or ()), None)
        yield (interface, entry.id.value), entry.branches


def _fec_row(fec: MultipointFec, problem: Problem | None, state: str) -> Row:
    named = {"root": str(fec.root), "lsp_id": fec.lsp_id}
    return _row(fec.kind, fec.opaque, fec.flow, problem, state) | named


def _row(
    kind: MultipointType, opaque: bytes, flow: Flow | None, problem: Problem | None, state: str
) -> Row:
    return {
        "type": str(kind),
        "root": None,
        "opaque": opaque.hex(),
        "lsp_id": None,
        "source": flow and str(flow.source),
        "group": flow and str(flow.group),
        "role": "leaf",
        "state": "unresolved" if problem else state,
        **dict.fromkeys(["upstream", "in_label", "upward_label", "moving_to"]),
        "downstream": [],
        "interfaces": [],
        "reason": problem and str(problem.reason),
        "detail": problem and problem.detail,
    }


def _readable_row(row: Keys) -> Row:
    """Write each peer with its label toward the leaves and, for MP2MP, that toward the root."""

    def peer(name: str, *labels: int | None) -> str:
        return f"{name}[{'/'.join(str(each) for each in labels if each is not None)}]"

    stream = row["group"] and f"({row['source']}, {row['group']})"
    number = row["lsp_id"] is not None and f"id {row['lsp_id']}"
    upstream = row["upstream"] and peer(row["upstream"], row["in_label"], row["upward_label"])
    return {
        "type": row["type"],
        "root": row["root"],
        "opaque": stream or number or row["opaque"],
        "role": row["role"],
        "state": row["reason"] or row["state"],
        "upstream": upstream and upstream + (f" > {row['moving_to']}" if row["moving_to"] else ""),
        "downstream": [peer(*each.values()) for each in row["downstream"]] + row["interfaces"],
        "footnote": row["detail"] and f"{row['reason']}: {row['detail']}",
    }


ROW_FORMATS = {MODE: _readable_row}
