"""Defines the mode's one message: a PIM Join/Prune inside BIER, with no Hello (RFC 9739)."""

from dataclasses import dataclass

from lsrd.core.message import BierMessage
from lsrd.modes.bier.settings import NAME
from lsrd.services.pim.messages import JoinPrune


@dataclass(frozen=True, slots=True)
class BierJoinPrune(BierMessage):
    protocol = NAME
    also_debugged_as = "pim"

    contents: JoinPrune
    """Its `upstream` is the ingress's router id, or all zeros if it is for every ingress."""

    def __str__(self) -> str:
        return f"{self.contents}, in BIER from id {self.bfir_id}"
