"""Defines the events of a scenario file, such as `{at: 1s, join: h1}` or `{at: 2s, cut: [r1, r2]}`.

Each kind of event is a class, chosen by its verb: the key that names the action. The class declares
the event's keys, checks them against the topology, and applies the event to a running network.
"""

from collections.abc import Iterator
from math import inf
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, PlainValidator

from lsrd import traffic
from lsrd.core.section import Duration, Flag, Section, unknown_word
from lsrd.errors import BadInput
from lsrd.forwarding.entry import Address
from lsrd.scenario.delivery import Member
from lsrd.scenario.lookup import end_toward, host_interface, links_between, require_node
from lsrd.scenario.network import GROUP, MAX_RATE, RATE, TTL, RunningNetwork
from lsrd.services.reservations.settings import Rate
from lsrd.topology.model import NodeKind, Topology
from lsrd.topology.plan import Plan
from lsrd.topology.quantities import parse_delay, parse_jitter, parse_loss


def _parse_group(text: object) -> Address:
    try:
        return traffic.parse_group(str(text))
    except BadInput as error:
        raise ValueError(str(error)) from None


def _as_name(value: object) -> object:
    """Turn a number back into a name, since YAML reads a node called 7 as a number."""
    return str(value) if type(value) is int else value


def _as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _as_pair(value: object) -> object:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("a link is named by its two ends, as in [r1, r2]")
    return value


Name = Annotated[str, BeforeValidator(_as_name)]
Names = Annotated[tuple[Name, ...], BeforeValidator(_as_list)]
Pair = Annotated[tuple[Name, Name], BeforeValidator(_as_pair)]
Group = Annotated[Address, PlainValidator(_parse_group)]
UdpPort = Annotated[int, Field(strict=True, ge=1, le=65535)]
DatagramRate = Annotated[float, Field(strict=True, ge=0.001, le=MAX_RATE)]
DatagramSize = Annotated[int, Field(strict=True, ge=traffic.MIN_SIZE, le=traffic.MAX_SIZE)]
Delay = Annotated[float, PlainValidator(lambda text: parse_delay(str(text)))]
Jitter = Annotated[float, PlainValidator(lambda text: parse_jitter(str(text)))]
Loss = Annotated[float, PlainValidator(lambda text: parse_loss(str(text)))]


class ScenarioEvent(Section):
    """An action that takes place `at` a time after the start of the scenario."""

    verb: ClassVar[str]
    at: Duration = 0.0

    def check(self, plan: Plan) -> None:
        """Raise `BadInput` if the event names a node or link that the network lacks."""

    def apply(self, network: RunningNetwork) -> None:
        raise NotImplementedError

    def without_aliases(self, topology: Topology) -> Self:
        """Return the same event, with each alias replaced by the node's own name."""
        keys = {self.verb.replace("-", "_"), "source", "to", "router"} - {"show", "loss"}
        names = {
            key: topology.name_of(value)
            if isinstance(value, str)
            else tuple(map(topology.name_of, value))
            for key, value in self
            if key in keys and value
        }
        return self.model_copy(update=names)


class JoinEvent(ScenarioEvent):
    """Hosts join a group, for all of its sources or for one."""

    verb = "join"
    join: Names
    group: Group = GROUP
    source: Name | None = None
    port: UdpPort = traffic.PORT

    def check(self, plan: Plan) -> None:
        for host in filter(None, [*self.join, self.source]):
            host_interface(plan, host)
        if self.source and self.group == traffic.BROADCAST:
            raise BadInput(f"{self.group} has no source filters; they are part of IGMP")

    def apply(self, network: RunningNetwork) -> None:
        for host in self.join:
            network.join(host, self.group, source=self.source, port=self.port)


class AnyModeJoinEvent(JoinEvent):
    """A join that asks for each of `sources` if its group's mode is source-specific.

    No file has this event. It comes from a workload, or from `--name-sources`.
    """

    sources: Names = ()

    def apply(self, network: RunningNetwork) -> None:
        self.open_sockets(network)

    def open_sockets(self, network: RunningNetwork) -> list[Member]:
        members = []
        for host in self.join:
            is_specific = self.sources and network.service(host, self.group).is_source_specific
            for source in self.sources if is_specific else [None]:
                members.append(network.join(host, self.group, source=source, port=self.port))
        return members


class LeaveEvent(ScenarioEvent):
    """Hosts close their sockets for a group."""

    verb = "leave"
    leave: Names
    group: Group = GROUP

    def check(self, plan: Plan) -> None:
        for host in self.leave:
            host_interface(plan, host)

    def apply(self, network: RunningNetwork) -> None:
        for host in self.leave:
            for member in network.members_at(host):
                if member.group == self.group:
                    network.leave(member)


class StreamEvent(ScenarioEvent):
    """Starts a stream of test datagrams from a host, to a group or `to` another host."""

    verb = "stream"
    stream: Name
    to: Name | None = None
    group: Group = GROUP
    rate: DatagramRate = RATE
    count: Annotated[int, Field(strict=True, ge=1)] | None = None
    size: DatagramSize = 64
    ttl: Annotated[int, Field(strict=True, ge=1, le=255)] = TTL
    port: UdpPort = traffic.PORT

    def check(self, plan: Plan) -> None:
        host_interface(plan, self.stream)
        if self.to is not None:
            host_interface(plan, self.to)
            if "group" in self.model_fields_set and self.group != traffic.BROADCAST:
                raise BadInput('a stream goes to a group or "to" a host, not both')

    def apply(self, network: RunningNetwork) -> None:
        options = self.model_dump(include={"to", "rate", "size", "ttl", "port"})
        network.stream(self.stream, self.group, count=self.count or inf, **options)


class _FaultEvent(ScenarioEvent):
    """A failure or a repair, which unicast routes follow after `convergence`."""

    convergence: Duration | None = None


class CutEvent(_FaultEvent):
    """The links between two nodes fail: with loss of carrier, silently, or in one direction."""

    verb = "cut"
    cut: Pair
    silent: Flag = False
    one_way: Flag = False

    def check(self, plan: Plan) -> None:
        links_between(plan, *self.cut)
        if self.one_way and not self.silent and "silent" in self.model_fields_set:
            raise BadInput('a one-way failure is always silent; leave out "silent"')

    def apply(self, network: RunningNetwork) -> None:
        network.cut(*self.cut, self.convergence, silent=self.silent, one_way=self.one_way)


class RepairEvent(_FaultEvent):
    """The links between two nodes work again."""

    verb = "repair"
    repair: Pair

    def check(self, plan: Plan) -> None:
        links_between(plan, *self.repair)

    def apply(self, network: RunningNetwork) -> None:
        network.repair(*self.repair, self.convergence)


class ImpairEvent(ScenarioEvent):
    """Changes the delay, jitter or loss of the links between two nodes, one way or both."""

    verb = "impair"
    impair: Pair
    delay: Delay | None = None
    jitter: Jitter | None = None
    loss: Loss | None = None
    one_way: Flag = False

    def check(self, plan: Plan) -> None:
        links_between(plan, *self.impair)
        if self.delay is None and self.jitter is None and self.loss is None:
            raise BadInput('it needs "delay", "jitter" or "loss"')

    def apply(self, network: RunningNetwork) -> None:
        options = self.model_dump(include={"delay", "jitter", "loss", "one_way"})
        network.impair(*self.impair, **options)


class _RouterEvent(ScenarioEvent):
    """An event whose verb takes the name of one router."""

    @property
    def router(self) -> str:
        return str(getattr(self, self.verb.replace("-", "_")))

    def check(self, plan: Plan) -> None:
        require_node(plan, self.router, NodeKind.LSR)


class PowerOffEvent(_RouterEvent, _FaultEvent):
    """A router loses its daemon and its links at once."""

    verb = "power-off"
    power_off: Name

    def apply(self, network: RunningNetwork) -> None:
        network.power_off(self.router, self.convergence)


class PowerOnEvent(_RouterEvent, _FaultEvent):
    """A router's links come up, and its daemon starts."""

    verb = "power-on"
    power_on: Name

    def apply(self, network: RunningNetwork) -> None:
        network.power_on(self.router, self.convergence)


class KillEvent(_RouterEvent):
    """A router's daemon crashes, while its links stay up."""

    verb = "kill"
    kill: Name

    def apply(self, network: RunningNetwork) -> None:
        network.kill(self.router)


class StopEvent(_RouterEvent):
    """A router's daemon shuts down cleanly."""

    verb = "stop"
    stop: Name

    def apply(self, network: RunningNetwork) -> None:
        network.stop(self.router)


class StartEvent(_RouterEvent):
    """A router's daemon starts again."""

    verb = "start"
    start: Name

    def apply(self, network: RunningNetwork) -> None:
        network.start(self.router)


class ReloadEvent(_RouterEvent):
    """A router reloads its config, with the keys in `config` merged into it."""

    verb = "reload"
    reload: Name
    config: dict[str, Any]

    def apply(self, network: RunningNetwork) -> None:
        network.reload(self.router, self.config)


class _BranchEvent(ScenarioEvent):
    """An event about one tree's branch on the link from a router to a neighbouring node."""

    group: Group = GROUP
    source: Name | None = None

    def check(self, plan: Plan) -> None:
        end_toward(plan, *getattr(self, self.verb))
        if self.source is not None:
            host_interface(plan, self.source)


class ReserveEvent(_BranchEvent):
    """A router reserves bandwidth for a tree on one link."""

    verb = "reserve"
    reserve: Pair
    rate: Rate

    def apply(self, network: RunningNetwork) -> None:
        network.reserve(*self.reserve, self.rate, self.group, source=self.source)


class ReleaseEvent(_BranchEvent):
    """A router releases such a reservation."""

    verb = "release"
    release: Pair

    def apply(self, network: RunningNetwork) -> None:
        network.release(*self.release, self.group, source=self.source)


class LossEvent(ScenarioEvent):
    """Sets the loss rate of every link that has none of its own."""

    verb = "loss"
    loss: Loss

    def apply(self, network: RunningNetwork) -> None:
        network.set_loss(self.loss)


class ShowEvent(ScenarioEvent):
    """Adds a table of `lsrd show` to the result. The player calls `dump`, and keeps the rows."""

    verb = "show"
    show: str
    router: Names = ()

    def check(self, plan: Plan) -> None:
        for router in self.router:
            require_node(plan, router, NodeKind.LSR)

    def dump(self, network: RunningNetwork) -> Iterator[dict[str, object]]:
        running = dict.fromkeys(network.running())
        for router in self.router or running:
            rows = network.show(router, self.show) if router in running else None
            yield {"at": self.at, "router": router, "table": self.show, "rows": rows}


class TraceEvent(_RouterEvent):
    """Starts `lsrd trace`. The player keeps the outcome, and later events do not wait for it."""

    verb = "trace"
    trace: Name
    source: Name
    group: Group = GROUP

    def check(self, plan: Plan) -> None:
        super().check(plan)
        host_interface(plan, self.source)


_KINDS: tuple[type[ScenarioEvent], ...] = (
    *(JoinEvent, LeaveEvent, StreamEvent, CutEvent, RepairEvent, PowerOffEvent, PowerOnEvent),
    *(KillEvent, StopEvent, StartEvent, ReloadEvent, ReserveEvent, ReleaseEvent, LossEvent),
    *(ShowEvent, TraceEvent, ImpairEvent),
)
VERBS = {kind.verb: kind for kind in _KINDS}


def parse_event(value: object) -> ScenarioEvent:
    """Return the event that a mapping describes, or raise ValueError with the cause."""
    if isinstance(value, ScenarioEvent):
        return value
    if not isinstance(value, dict):
        raise ValueError("an event is a mapping, such as {at: 1s, join: h1}")
    verbs = [key for key in value if key in VERBS]
    if ImpairEvent.verb in verbs and LossEvent.verb in verbs:
        verbs.remove(LossEvent.verb)  # here it is one of the link's figures
    if len(verbs) > 1:
        raise ValueError(f"{' and '.join(verbs)} are each an event; list them one by one")
    if verbs:
        return VERBS[verbs[0]].model_validate(value)
    options = {field.alias for kind in _KINDS for field in kind.model_fields.values()}
    if unknown_keys := [key for key in value if key not in options]:
        raise unknown_word("event", unknown_keys[0], VERBS)
    raise ValueError(f"it needs one of the keys {', '.join(VERBS)}")
