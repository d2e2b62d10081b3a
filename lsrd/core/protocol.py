"""Defines `RoutingProtocol`, the base class of every service and mode.

A protocol declares itself by overriding what it needs: its config section, its event handlers, its
tables, its metrics, its commands, its fields of the status, and what it needs to be ready. The
router finds the protocols through the list in `lsrd.router.protocols`.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

from lsrd.core.group_range import GroupRange
from lsrd.core.host import Host, Interface
from lsrd.core.message import Message
from lsrd.core.section import Section
from lsrd.core.settings import RouterSettings
from lsrd.forwarding.entry import Entry, Mac
from lsrd.forwarding.labels import LabelPool
from lsrd.forwarding.plane import Report
from lsrd.forwarding.prefixes import PrefixMap

T = TypeVar("T")

Row = dict[str, object]
"""One line of `lsrd show`. Its values are JSON values, with addresses as text."""
Answer = Callable[[Any], object]
"""A callback that takes a command's result, or one of its progress lines."""
Cancel = Callable[[], None]


class Command(NamedTuple):
    """A command of the `lsrd` program that a protocol carries out, such as `ping`."""

    options_type: type[Section]
    run: Callable[[Any, Answer, Answer], Cancel | None]
    """Takes the validated options, a callback for the result, and one for progress lines.

    It may answer at once or later. It raises `Failure` to refuse, and may return a way to cancel.
    """
    is_privileged: bool = False
    """Whether it changes the router's state, so that only root or the daemon's user may run it."""


class Metric(NamedTuple):
    """A Prometheus metric that is computed from rows, such as those of a table of `lsrd show`.

    Rows that have the same labels are added up, so by default a metric counts rows.
    """

    name: str
    """The name without `lsrd_`. A counter's ends in `_total`, and any other is a gauge's."""
    help: str
    rows: Callable[[], Iterable[Row]]
    """Called at each scrape while the router waits, so it should not walk through all trees."""
    labels: tuple[str, ...] = ()
    """The fields of a row that become labels."""
    value: Callable[[Any], float] = lambda row: 1


class RouterContext(Protocol):
    """The part of `Router` that a service's constructor is given."""

    settings: RouterSettings
    host: Host
    labels: LabelPool[Hashable]
    """The router's own label space, shared by all protocols that assign labels downstream."""
    groups: PrefixMap[GroupRange]
    """The group ranges in force. A reload replaces the map, so do not keep it."""
    default_groups: PrefixMap[GroupRange]
    """The group ranges that the modes serve when the config names none."""

    def get(self, kind: Callable[..., T], /) -> T:
        """Return the router's one instance of a service, as in `router.get(Neighbors)`."""

    def all_of(self, kind: type[T], /) -> dict[str, T]:
        """Return, by name, the protocols that are instances of a class.

        The result is complete once the router has been built, and is kept up to date.
        """

    def on_routes_changed(self) -> None:
        """Make every protocol look its routes up again."""

    def on_report(self, report: Report) -> None:
        """Pass a report to the protocol that it concerns, as if the data plane had made it."""


class RoutingProtocol:
    """A service or a mode. A service's constructor takes a `RouterContext`, and sends nothing."""

    name: ClassVar[str]
    """Its name in `lsrd debug`, in its messages and entries, and as a key of the config."""
    settings_type: ClassVar[Any] = None
    """The type of its config section, normally a `Section`. None means that it has no section."""

    @classmethod
    def default_settings(cls) -> object:
        """Return the section to use when the config does not have one."""
        return cls.settings_type()

    @classmethod
    def check_settings(cls, settings: RouterSettings) -> None:
        """Raise `ValueError` if this protocol's section conflicts with the rest of the config."""

    def check_reload(self, settings: RouterSettings) -> None:
        """Raise `BadInput` if the running protocol cannot change to these settings."""

    def adopts(self, entry: Entry) -> bool:
        """Tell whether a stale entry of an earlier daemon should keep forwarding for now.

        This is asked before `start`, about the entries whose `owner` is this protocol.
        """
        return False

    def start(self) -> None:
        """Start the protocol. This is called once, before any interface is up."""

    def stop(self) -> None:
        """Send any final messages. The host then stops the clock, so timers need no cancelling."""

    def on_interface_up(self, interface: Interface) -> None: ...

    def on_interface_changed(self, interface: Interface) -> None:
        """Handle a change of an interface's addresses or MTU."""

    def on_interface_down(self, interface: Interface) -> None: ...

    def on_routes_changed(self) -> None: ...

    def on_reload(self) -> None:
        """Handle a reload, which has already changed the settings in place."""

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        """Handle a message whose `protocol` is this protocol's name. `mac` is its sender's."""

    def on_report(self, report: Report) -> None:
        """Handle the data plane's report about an entry that this protocol owns."""

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        """Return this protocol's tables for `lsrd show`: by name, a function that yields rows."""
        return {}

    def metrics(self) -> Iterable[Metric]:
        """Return this protocol's metrics. Several protocols may add rows to one metric.

        The numbers among `status_fields`, and `readiness`, are exported without being listed here.
        """
        return ()

    def control_commands(self) -> Mapping[str, Command]:
        """Return the commands that this protocol carries out, by name."""
        return {}

    def status_fields(self) -> Row:
        """Return this protocol's fields of `lsrd show status`."""
        return {}

    def readiness(self) -> Mapping[str, str | None]:
        """Return what this protocol needs, with the present config, before it can carry traffic.

        Each key names one thing, such as "BLAC". Its value is what the router has, or None while
        that is missing. These are the rows of `lsrd show readiness`, which a lab waits on.
        """
        return {}


def lib_row(
    owner: str,
    fec: object,
    arrival: tuple[str | None, int | None],
    departure: tuple[str | None, int | None],
    next_hop: object = None,
) -> Row:
    """Return one row of `lsrd show lib`, the Label Information Base (LIB).

    The LIB maps each incoming label to outgoing interfaces and labels, as in the PIM-over-MPLS
    paper (Boudani et al.). Unicast LSPs have rows in it, and a tree has one for each branch.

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
