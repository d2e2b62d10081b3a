"""Produces the tables of `lsrd show` that belong to no single protocol.

They are `interfaces`, `trees`, `drops` and `readiness`.
"""

from collections.abc import Iterable, Iterator

from lsrd.core.protocol import RoutingProtocol, Row
from lsrd.core.settings import RouterSettings
from lsrd.forwarding.bier import positions
from lsrd.forwarding.compiled import merges_packets
from lsrd.forwarding.entry import Entry, Flow, Label, Mac, Prefix, Role
from lsrd.forwarding.resources import class_name
from lsrd.forwarding.table import ForwardingTable
from lsrd.services.streams.service import Rates, StreamMonitor
from lsrd.trees.mode import Services


def interface_rows(settings: RouterSettings, services: Services) -> Iterator[Row]:
    """Yield a row for each configured interface, whether it is up or down."""
    for name, configured in settings.interfaces.items():
        up = services.host.interfaces.get(name)
        querier, mld_querier = (services.membership.querier(name, v) for v in (4, 6))
        on_edge = up and configured.role is Role.EDGE
        yield {
            "name": name,
            "role": str(configured.role),
            "state": "up" if up else "down",
            "addresses": [str(address) for address in (*up.addresses, *up.ipv6)] if up else [],
            "mac": up and up.mac.hex(":"),
            "mtu": up and up.mtu,
            "capacity": configured.capacity,
            "querier": querier and str(querier),
            "mld_querier": mld_querier and str(mld_querier),
            "delivers": services.neighbors.is_dr(name) if on_edge else None,
        }


def tree_rows(
    table: ForwardingTable, monitor: StreamMonitor, groups: Prefix | None = None
) -> Iterator[Row]:
    """Return a row for each installed forwarding entry, or only for those of some groups.

    The entries are listed at once and the rows are made lazily, so the table may change while the
    caller iterates.
    """
    return (
        _tree_row(table, entry, monitor.rates(entry.id))
        for entry in list(table.installed_entries())
        if groups is None or (entry.group and entry.group in groups)
    )


def _tree_row(table: ForwardingTable, entry: Entry, rates: Rates | None) -> Row:
    label = entry.id if isinstance(entry.id, Label) else None
    packets, size = table.totals(entry.id)
    accepts = [_port_fields(each.interface, each.mac) for each in entry.accepts or ()]
    return {
        "owner": entry.owner,
        "source": entry.source and str(entry.source),
        "group": entry.group and str(entry.group),
        "prefix": str(entry.id) if isinstance(entry.id, Prefix) else None,
        "action": entry.action.value,
        "space": label and str(label.space),
        "label": label and label.value,
        "in": None if entry.accepts is None else accepts,
        "out": [
            _port_fields(each.interface, each.mac)
            | {
                "labels": list(each.labels),
                "resource": class_name(each.resource) if each.resource else None,
            }
            | ({"bits": positions(each.bits)} if entry.bift else {})
            for each in entry.branches
        ],
        "packets": packets,
        "bytes": size,
        "packet_rate": rates and round(rates.packets, 1),
        "bit_rate": rates and round(rates.bits),
        "protection": entry.protection and str(entry.protection),
        "colour": entry.colour and str(entry.colour),
        "in_use": _is_in_use(table, entry),
    } | _bier_fields(entry)


def _bier_fields(entry: Entry) -> Row:
    """Return the fields that only a BIFT, or the entry of a BIER ingress, has."""
    if entry.bift:
        return {"own_bit": entry.bift.own_bit.bit_length() or None}
    strings = [{"label": label, "bits": positions(bits)} for label, bits in entry.bit_strings]
    return {"bit_strings": strings} if strings else {}


def _is_in_use(table: ForwardingTable, entry: Entry) -> bool | None:
    """Tell whether a coloured tree with members brought their latest packet."""
    if not (entry.source and entry.group and entry.protection and merges_packets(entry)):
        return None
    return table.plane.tree_in_use(Flow(entry.source, entry.group)) == entry.id


def drop_rows(table: ForwardingTable) -> Iterator[Row]:
    for reason, count in table.drops().items():
        yield {"reason": str(reason), "count": count, "meaning": reason.meaning}


def readiness_rows(protocols: Iterable[RoutingProtocol]) -> Iterator[Row]:
    """Yield a row for each thing that a protocol needs before it can carry traffic."""
    for each in protocols:
        for needs, has in each.readiness().items():
            yield {"protocol": each.name, "needs": needs, "has": has}


def _port_fields(interface: str, mac: Mac | None) -> Row:
    return {"interface": interface, "mac": mac and mac.hex(":")}
