"""What a router tells each of its protocols. A protocol overrides only what it cares about."""

from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar

from lsrd.core.host import Interface
from lsrd.core.message import Message
from lsrd.forwarding.entry import Entry, Mac
from lsrd.forwarding.plane import Report

Row = dict[str, object]
"""One line of `lsrd show`: JSON values, with addresses as text."""


class RoutingProtocol:
    name: ClassVar[str]

    def adopts(self, entry: Entry) -> bool:
        """Tell whether an entry that an earlier daemon left is to go on forwarding meanwhile.

        This is asked before `start`, about the entries whose `owner` is this protocol.
        """
        return False

    def start(self) -> None:
        """Called once, before any interface is up."""

    def stop(self) -> None:
        """Say goodbye. The host then stops the clock, so timers need no cancelling."""

    def on_interface_up(self, interface: Interface) -> None: ...

    def on_interface_changed(self, interface: Interface) -> None:
        """Its addresses or its MTU changed."""

    def on_interface_down(self, interface: Interface) -> None: ...

    def on_routes_changed(self) -> None: ...

    def on_reload(self) -> None:
        """The settings were changed, in place."""

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        """A message whose `protocol` is this one's name came from the station with this MAC."""

    def on_report(self, report: Report) -> None:
        """From the data plane, about an entry that this protocol owns."""

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        """What `lsrd show` can ask for, by name."""
        return {}
