"""A row of the PIM-over-MPLS paper's LIB, which unicast and multicast share."""

from lsrd.core.protocol import Row


def lib_row(
    owner: str,
    fec: object,
    arrival: tuple[str | None, int | None],
    departure: tuple[str | None, int | None],
    next_hop: object = None,
) -> Row:
    """Each way is an interface and a label. No label means plain IP, so on the way out a pop.

    A label may arrive by any interface if none is named. A tree has a row for each branch.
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
