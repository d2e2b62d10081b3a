"""Formats the rows of `lsrd show lib`, the Label Information Base (LIB).

The LIB maps each incoming label to outgoing interfaces and labels, as in the PIM-over-MPLS paper
(Boudani et al.). Unicast LSPs and multicast trees both have rows in that table.
"""

from lsrd.core.protocol import Row


def lib_row(
    owner: str,
    fec: object,
    arrival: tuple[str | None, int | None],
    departure: tuple[str | None, int | None],
    next_hop: object = None,
) -> Row:
    """Return one row. A tree has a row for each of its branches.

    `arrival` and `departure` are each an interface and a label. A label of None means plain IP,
    which on departure is a pop. An arrival interface of None means any interface.
    """
    return {
        "owner": owner,
        "fec": str(fec),
        "in_interface": arrival[0],
        "in_label": arrival[1],
        "out_interface": departure[0],
        "out_label": departure[1],
        "next_hop": next_hop and str(next_hop),
    }
