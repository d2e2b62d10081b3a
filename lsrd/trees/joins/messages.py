"""Re-exports the Join/Prune message, which `lsrd.services.pim` defines."""

from lsrd.services.pim.messages import Join, JoinPrune, TreeName

__all__ = ["Join", "JoinPrune", "TreeName"]
