"""Defines `Mode`, the base class of every way of building multicast trees, and loads the modes.

A mode is given the router's `Services`, and handles events through the methods of `Mode`. Its class
attributes tell tools such as `lsrd verify` and the lab how to treat it, so that no tool tests a
mode's name. Modes are found by the entry point `lsrd.modes`.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import entry_points
from ipaddress import IPv4Address, ip_network
from random import Random
from typing import Any, ClassVar, Literal, NamedTuple

from lsrd.core.group_range import DENY, GroupRange
from lsrd.core.host import Host
from lsrd.core.message import GroupMessage
from lsrd.core.protocol import RoutingProtocol, Row
from lsrd.core.section import Section
from lsrd.errors import Failure
from lsrd.forwarding.entry import Address, Branch, Colour, Entry, Flow, Prefix
from lsrd.forwarding.labels import LabelPool
from lsrd.forwarding.plane import Report
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.services.blac.service import Blac
from lsrd.services.courier import Courier
from lsrd.services.ldp.multipoint import MultipointFec
from lsrd.services.ldp.prefix_lsp import FecBinding
from lsrd.services.ldp.service import Ldp
from lsrd.services.linkstate.service import LinkState
from lsrd.services.membership.service import Membership
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.nexthops.service import NextHops
from lsrd.trees.joins.service import Joins

QUIET_JOIN_TIMERS = {"join-interval": "4h", "idle-time": "16h"}
"""The `quiet_timers` of a mode whose section is a `JoinSettings`."""
NEEDS_BLAC = "BLAC"
"""A key for `readiness`. The lab then checks that connected routers agree on a live BLAC."""
NEEDS_MULTIPOINT_LDP = "multipoint LDP"
"""A key for `readiness`. The lab then waits for LDP on the routers that start it by themselves."""

Keys = dict[str, Any]
"""Part of a config, as a YAML file would give it."""


@dataclass(slots=True)
class Services:
    """The parts of a router that all modes share. Modes use these, and never one another."""

    host: Host
    next_hops: NextHops
    neighbors: Neighbors
    membership: Membership
    blac: Blac
    groups: PrefixMap[GroupRange]
    labels: LabelPool[Hashable]
    """The router's own (unicast) label space, from which all downstream-assigned labels come."""
    joins: Joins
    courier: Courier
    ldp: Ldp
    link_state: LinkState
    ranges: list[GroupRange] = field(init=False)
    """The distinct ranges in `groups`. Several prefixes may share one range."""

    def __post_init__(self) -> None:
        self.set_groups(self.groups)

    def set_groups(self, groups: PrefixMap[GroupRange]) -> None:
        self.groups = groups
        self.ranges = list({id(each): each for _, each in groups.items()}.values())

    def lans_in(self, group: Address) -> list[str]:
        """Return the edge interfaces where this router is the DR and the group has a member."""
        return [lan for lan in self.membership.interfaces_in(group) if lan in self.neighbors.lans]

    def groups_of(self, mode: str) -> list[Address]:
        """Return the groups of one mode that have a member at this router."""
        if not any(each.mode == mode for each in self.ranges):
            return []
        return [group for group in self.membership.groups() if self.mode_of(group) == mode]

    def mode_of(self, group: Address) -> str | None:
        found = self.groups.match(group)
        return found.mode if found else None


class ColouredFeed(NamedTuple):
    """One of the red and blue trees by which a protected stream comes to a router."""

    colour: Colour
    label: int
    routers: tuple[IPv4Address, ...]
    """The tree's path, from the next router to the root."""
    is_old: bool
    """Whether the tree is kept only until its successor carries data."""


class Feed(NamedTuple):
    """Tells `lsrd trace` where a router gets a stream from, if its entries do not show that."""

    root: IPv4Address | None = None
    """The router at the root of the tree, unless that is always the source's edge router."""
    peer: IPv4Address | None = None
    """The router that sends the stream here inside an LSP."""
    is_two_way: bool = False
    """Whether a local source sends along the tree, and not through its root."""
    skips_the_core: bool = False
    """Whether routers without an edge interface take no part, except as the root."""
    entries: tuple[Entry, ...] = ()
    """Entries of aggregate LSPs that may carry the stream, most likely first."""
    is_unresolved: bool = False
    """Whether the tree cannot be built any further, although there is a route."""
    coloured: tuple[ColouredFeed, ...] = ()
    """The red and blue trees, each of which is traced by itself."""
    is_only_coloured: bool = False
    """Whether no ordinary tree is to be traced beside those."""
    protection: Row | None = None
    """The stream's row of `lsrd show protection`, if it has one."""
    branch_to: Callable[[IPv4Address], Branch | None] | None = None
    """At an ingress whose entry lists no branches, returns the copy for an egress router.

    Only the DR of the source's LAN sends such copies.
    """


class MultipointLsp(NamedTuple):
    """What `lsrd ping` needs to know of a multipoint LSP at this router."""

    binding: FecBinding
    standby_label: int | None
    """The label of a make-before-break path that does not forward yet."""
    problem: str | None
    """Why the LSP is unresolved, if it is."""


class Mode(RoutingProtocol):
    """One way of building trees. Every installed mode runs on every router, idle until used."""

    settings_type: ClassVar[type[Section]] = Section
    """The model of the config section that has the mode's name."""
    range_type: ClassVar[type[GroupRange] | None] = GroupRange
    """The model of its entries under `groups`, or None if no group range can choose the mode."""
    variants: ClassVar[Mapping[str, Keys]] = {}
    """Named sets of keys of its range. Tools offer each as a mode, with the name MODE-VARIANT."""
    default_groups: ClassVar[tuple[str, ...]] = ()
    """The prefixes that the mode serves unless the config says otherwise."""
    is_source_specific: ClassVar[bool] = False
    """Whether a host must name the source to join (RFC 4604)."""
    follows_reverse_paths: ClassVar[bool] = True
    """Whether each router gets a stream from its next hop to the source, for `lsrd verify`."""
    carries_broadcasts: ClassVar[bool] = False
    """Whether it serves 255.255.255.255 instead of groups. Its section then lists UDP `ports`."""
    floods_packets: ClassVar[bool] = False
    """Whether it sends to neighbours that have not asked, for `lsrd verify`."""
    has_stateless_core: ClassVar[bool] = False
    """Whether only edge routers have entries for its groups, which `lsrd verify` then checks."""
    sends_pim_joins: ClassVar[bool] = False
    """Whether it builds trees with PIM Joins. `lsrd verify` then tries unlabelled Joins too."""
    is_idle_without_a_range: ClassVar[bool] = False
    """Whether it ignores every event, even `start`, while no group range at its router has it.
    The simulator then builds it only where a range does, at the start or just before a reload."""
    frr_kernel_feature: ClassVar[Literal["multicast", "mpls"] | None] = None
    """What the kernel needs for an FRR router to carry the mode's streams, if FRR can at all."""
    router_number_key: ClassVar[str | None] = None
    """A key of its section whose number must be unique to each edge router. A lab derives it."""
    standing_tables: ClassVar[tuple[str, ...]] = ()
    """Its tables that follow the routes, and so keep their rows when the last tree has gone."""
    trial_timers: ClassVar[Keys] = {}
    """Keys of its section that shorten its timers, so that it settles within `lsrd verify`."""
    quiet_timers: ClassVar[Keys] = {}
    """Keys of its section that postpone all refreshes, for the experiments."""
    row_formats: ClassVar[Mapping[str, Callable[[Keys], Row]]] = {}
    """By table, a function that rewrites a row for people. A "footnote" goes under the table."""

    @classmethod
    def keys_from_topology(cls, config: Any, source_roots: Mapping[str, str]) -> Keys:
        """Return keys to add to the mode's section, at an edge router of a lab or a simulation.

        `config` is that router's config, which has not been validated. `source_roots` maps each
        subnet of hosts to the address at which trees from that subnet can be rooted.
        """
        return {}

    @classmethod
    def header_size(cls, section: Keys) -> int:
        """Return the bytes that the mode adds to a packet, from which a lab derives its core's MTU.

        A mode that adds at most three labels may return 0. `section` has not been validated.
        """
        return 0

    @classmethod
    def trial_range(cls, random: Random, spare_router: str) -> Keys:
        """Draw optional keys of the group range for a trial of `lsrd verify`.

        `spare_router` is a router id that the range does not name yet.
        """
        return {}

    @classmethod
    def trial_config(cls, random: Random, group_range: Keys) -> Keys:
        """Draw config sections for a trial of `lsrd verify`. By default it varies any LSPs."""
        if cls.follows_reverse_paths:
            return {}
        setup = random.choice(["control-driven", "data-driven", "on-request"])
        egress_label = random.choice(["implicit-null", "explicit-null"])
        return {"ldp": {"setup": setup, "egress-label": egress_label}}

    @classmethod
    def sends_off_tree(cls, section: Keys) -> bool:
        """Tell `lsrd verify` whether, with this section, routers send each other spare copies."""
        return False

    def __init__(self, services: Services, settings: Section) -> None:
        self.services = services
        if self.is_source_specific:
            services.membership.require_sources(self.requires_sources)

    def requires_sources(self, group: Address) -> bool:
        """Tell whether joins to a group must name a source. Asked if `is_source_specific`."""
        return self.services.mode_of(group) == self.name

    @property
    def is_in_use(self) -> bool:
        """Tell whether any group range has this mode. If none has, the mode should run no timer."""
        return any(groups.mode == self.name for groups in self.services.ranges)

    def on_report(self, report: Report) -> None:
        """Handle a data plane report about an entry of this mode, or about a missing entry.

        A packet without an entry is held until the mode puts one, or discards the packet.
        """
        raise NotImplementedError

    def still_owns(self, entry: Entry) -> bool:
        """Tell whether the config still gives this mode an entry that the previous daemon left."""
        return entry.group is not None and self.services.mode_of(entry.group) == self.name

    def adopts(self, entry: Entry) -> bool:
        """Tell whether a stale entry of this mode should keep forwarding after a restart.

        This is asked before `start`. A mode that returns True must rebuild the tree under the same
        labels, and must not leave the tree while the stale entry has branches that may be requested
        again.
        """
        return False

    def on_relearnt(self) -> None:
        """Handle the end of a graceful restart, when all unclaimed stale entries have gone."""

    def feed_of(self, flow: Flow) -> Feed:
        """Tell `lsrd trace` how a stream gets here, unless its tree follows the source's route."""
        return Feed()

    def multipoint_lsp(self, fec: MultipointFec) -> MultipointLsp | None:
        """Describe a multipoint LSP for `lsrd ping`, if this mode has it."""
        return None

    def fec_carrying(self, flow: Flow) -> MultipointFec | None:
        """Return the multipoint FEC that `lsrd ping` should test for a stream, if there is one."""
        return None

    def on_group_message(
        self, message: GroupMessage, interface: str | None, sender: Neighbor | None
    ) -> None:
        """Handle a message about a group of this mode.

        `sender` is None unless the message came from a neighbour, and `interface` is None if it
        came from this router itself.
        """


@cache
def installed_modes() -> dict[str, type[Mode]]:
    """Return the modes of the entry point `lsrd.modes` by name, including the built-in ones."""
    modes: dict[str, type[Mode]] = {}
    for point in sorted(entry_points(group="lsrd.modes"), key=lambda point: point.name):
        try:
            modes[point.name] = _checked(point.load(), point.name, modes)
        except Exception as error:
            raise Failure(f"cannot load the mode {point.name} ({point.value}): {error}") from error
    if not modes:
        raise Failure("lsrd is not installed, so it finds no modes; run `pip install` on it")
    return modes


class Choice(NamedTuple):
    """What `--mode` can name: a mode, or one of its variants."""

    mode: type[Mode]
    range_keys: Keys
    """The keys that the variant adds to an entry under `groups`."""


def mode_choices() -> dict[str, Choice]:
    """Return every installed mode by name, each followed by its variants."""
    choices = {}
    for name, mode in installed_modes().items():
        choices[name] = Choice(mode, {})
        for variant, keys in mode.variants.items():
            choices[f"{name}-{variant}"] = Choice(mode, keys)
    return choices


def _checked(mode: object, name: str, others: Mapping[str, type[Mode]]) -> type[Mode]:
    if not (isinstance(mode, type) and issubclass(mode, Mode)):
        raise TypeError("it is not a subclass of lsrd.modes.Mode")
    if getattr(mode, "name", None) != name:
        raise ValueError(f'its class needs name = "{name}", as its entry point has')
    if not re.fullmatch(r"[a-z][a-z0-9-]{0,31}", name):
        raise ValueError("a name has up to 32 small letters, digits and hyphens")
    if others.get(name, mode) is not mode:
        raise ValueError("that name is taken")
    return mode


def formatted_rows(table: str, rows: Iterable[Row]) -> Iterable[Row]:
    """Rewrite a table's rows for people, if a mode has a format for that table."""
    formats = (mode.row_formats.get(table) for mode in installed_modes().values())
    return map(next(filter(None, formats), dict), rows)


def group_ranges(configured: Mapping[Prefix, GroupRange]) -> PrefixMap[GroupRange]:
    """Return the configured group ranges, laid over the default ranges of all modes.

    A `deny` range also hides the narrower default ranges inside it. Do not change the result.
    """
    if not configured:
        return _default_ranges(tuple(installed_modes()))
    defaults = (each for name in installed_modes() for each in _defaults(name))
    wider = PrefixMap(configured.items()).match_prefix
    allowed = (each for each in defaults if not (found := wider(each[0])) or found.mode != DENY)
    return PrefixMap([*allowed, *configured.items()])


@cache
def _default_ranges(modes: tuple[str, ...]) -> PrefixMap[GroupRange]:
    return PrefixMap(each for name in modes for each in _defaults(name))


@cache
def _defaults(name: str) -> list[tuple[Prefix, GroupRange]]:
    mode = installed_modes()[name]
    groups = (mode.range_type or GroupRange).model_construct(mode=name)
    return [(ip_network(prefix), groups) for prefix in mode.default_groups]
