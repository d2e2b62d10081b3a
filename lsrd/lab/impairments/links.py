"""Keeps the delay, jitter, loss and silent failure of each direction of a lab's links.

A direction is named by the end that sends. One that has never been impaired has no filter and no
side device, and costs nothing.
"""

import errno
import itertools
import os
import socket
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pyroute2 import IPRoute, NetlinkError

from lsrd.errors import Failure
from lsrd.lab.configs import RouterConfig
from lsrd.lab.impairments import tc
from lsrd.lab.impairments.relay import keeps_priorities
from lsrd.lab.impairments.relay_process import RelayedDirection, RelayProcess
from lsrd.lab.namespace import Namespace
from lsrd.scenario.network import DELAY
from lsrd.topology.impairment import Impairment
from lsrd.topology.model import Link, LinkEnd
from lsrd.topology.plan import MAX_MTU

# The filters' priorities. They come after lsrd's own egress filter and any of the user's.
_SILENCE, _RETURN, _DIVERT = 65533, 65534, 65535

_MODULES = "load the kernel's modules with `sudo modprobe -a sch_ingress cls_u32 act_mirred`"
_FIXES: dict[int | None, str] = {errno.ENOENT: _MODULES, errno.EOPNOTSUPP: _MODULES}


@cache
def has_netem() -> bool:
    """Tell whether the kernel has netem, and the ifb device on which a lab runs it."""
    with closing(Namespace.create()) as scratch, scratch.entered(), suppress(OSError, NetlinkError):
        tc.set_netem("lo", Impairment())
        _add_side_device("probe", "ifb")
        return True
    return False


@dataclass(slots=True)
class _Direction:
    link: Link
    own: Impairment
    """The figures from the topology, and from later changes to this link."""
    is_diverted: bool = False
    is_silent: bool = False
    delayer: str | None = None
    """The side device that delays and drops its frames, once it has needed one."""
    sink: str | None = None
    """The side device that takes its frames while it is silent, once it has needed one."""
    relayed: RelayedDirection | None = None


class ImpairedLinks:
    """The impairments of those ends of `links` that lie in `namespaces`.

    With `delays`, each link also has the delay that the simulator would give it: that of its
    length, or else the simulator's default. The relay's errors go to `log`.
    """

    def __init__(
        self,
        links: Iterable[Link],
        namespaces: Mapping[str, Namespace],
        log: Path,
        delays: bool = False,
    ) -> None:
        self.relay: RelayProcess | None = None
        self.defaults = Impairment(delay=DELAY if delays else None)
        """The figures of a link that has none of its own."""
        self._namespaces = namespaces
        self._log = log
        self._counting = threading.Lock()
        self._directions = {
            end: _Direction(link, _given(link, delays))
            for link in links
            for end in link.ends
            if end.node in namespaces
        }

    def start(self) -> None:
        """Apply the topology's figures. The links must exist by now."""
        self.set_defaults(self.defaults)

    def adopt(self, senders: Iterable[LinkEnd]) -> None:
        """Apply the figures of ends whose interfaces another program has made, or made anew."""
        for sender in senders:
            direction = self._directions[sender]
            self._directions[sender] = _Direction(direction.link, direction.own)
            if any(self.figures(sender)):
                with self._at(sender):
                    for priority in _RETURN, _DIVERT:  # those that an earlier process has left
                        with suppress(OSError):
                            tc.remove_filter(sender.interface, priority)
                self._apply(sender)

    def prepare(self) -> None:
        """Start the relay now if the kernel has no netem, so that a later change is quick."""
        if not (self.relay or has_netem()):
            self.relay = RelayProcess(self._log)

    def close(self) -> None:
        if self.relay:
            self.relay.close()

    def figures(self, sender: LinkEnd) -> Impairment:
        return self._directions[sender].own.over(self.defaults)

    def is_silent(self, sender: LinkEnd) -> bool:
        return self._directions[sender].is_silent

    @property
    def blocked(self) -> set[Link]:
        """The links that carry nothing in one direction or both, though they have a carrier."""
        return {
            each.link
            for sender, each in self._directions.items()
            if each.is_silent or self.figures(sender).loss == 1
        }

    def set_defaults(self, defaults: Impairment) -> None:
        self.defaults = defaults
        for sender in self._directions:
            self._apply(sender)

    def impair(self, senders: Iterable[LinkEnd], change: Impairment) -> None:
        """Change the figures that are given, and keep the others."""
        for sender in senders:
            direction = self._directions[sender]
            direction.own = change.over(direction.own)
            self._apply(sender)

    def set_silent(self, senders: Iterable[LinkEnd], silent: bool) -> None:
        """Drop all that these ends send, or end that. The kernel does it, at any rate."""
        changed = [sender for sender in senders if self.is_silent(sender) != silent]
        for sender in changed:  # first, so that the directions fail at nearly the same time
            if not (direction := self._directions[sender]).sink:
                with self._at(sender):
                    direction.sink = _add_side_device("silent", "bridge")
        for sender in changed:
            direction = self._directions[sender]
            with self._at(sender):
                if silent and direction.sink:
                    tc.redirect(sender.interface, _SILENCE, direction.sink)
                else:
                    tc.remove_filter(sender.interface, _SILENCE)
            direction.is_silent = silent

    def drops(self, sender: LinkEnd) -> Counter[str]:
        """Return how many of an end's frames have been dropped, by cause."""
        direction, drops = self._directions[sender], Counter[str]()
        if direction.relayed:
            with self._counting:
                drops += direction.relayed.drops()
        elif direction.delayer:
            with self._at(sender), IPRoute(groups=0) as netlink:
                index = socket.if_nametoindex(direction.delayer)
                (netem,) = (each for each in netlink.get_qdiscs(index) if each["index"] == index)
            drops["link-loss"] = netem.get("TCA_STATS")["drop"]
        if direction.sink:
            with self._at(sender), IPRoute(groups=0) as netlink:
                (sink,) = netlink.link("get", ifname=direction.sink)
            drops["link-silent"] = sink.get("IFLA_STATS64")["tx_packets"]
        return +drops

    def total_drops(self) -> Counter[str]:
        return sum(map(self.drops, self._directions), Counter())

    def warnings(self, configs: Iterable[RouterConfig]) -> Iterator[str]:
        """Yield each way in which the relay has failed, or will fail, the routers of `configs`."""
        if not self.relay:
            return
        if self.relay.crashes:
            times = "once" if self.relay.crashes == 1 else f"{self.relay.crashes:,} times"
            yield f"the relay for impaired links has died {times}; see {self._log}"
        for sender in [each for each, direction in self._directions.items() if direction.relayed]:
            for cause, count in self.drops(sender).items():
                if cause.startswith("relay-"):
                    yield f"the relay has lost {count:,} of the frames that {sender} sent: {cause}"
        interfaces = (each for config in configs for each in config.settings.interfaces.values())
        if any(each.capacity for each in interfaces) and not keeps_priorities():
            yield "reservations have no effect on impaired links; that needs netem, or Linux 6.14"

    def _apply(self, sender: LinkEnd) -> None:
        direction, figures = self._directions[sender], self.figures(sender)
        is_impaired = any(figures)
        if not (is_impaired or direction.is_diverted):
            return
        self.prepare()
        with self._at(sender):
            direction.delayer = direction.delayer or self._add_delayer(sender)
            if direction.relayed:
                direction.relayed.set(figures)
            else:
                tc.set_netem(direction.delayer, figures)
            if not is_impaired:
                tc.remove_filter(sender.interface, _DIVERT)  # the frames in flight still arrive
            elif not direction.is_diverted:
                tc.redirect(sender.interface, _DIVERT, direction.delayer)
        direction.is_diverted = is_impaired

    def _add_delayer(self, sender: LinkEnd) -> str:
        """Create a side device, and the way back from it to the sender's interface."""
        if not self.relay:
            return _add_side_device("delay", "ifb")  # an ifb returns each frame by itself
        name = _add_side_device("delay", "bridge")
        tc.exempt(name, _RETURN, coming_from=sender.interface)
        tc.redirect(name, _DIVERT, sender.interface)
        tc.exempt(sender.interface, _RETURN, coming_from=name)
        relayed = self._directions[sender].relayed = RelayedDirection(name)
        self.relay.serve(relayed)
        return name

    @contextmanager
    def _at(self, sender: LinkEnd) -> Iterator[None]:
        """Run a block in the sender's node, and turn a kernel error into a `Failure`."""
        try:
            with self._namespaces[sender.node].entered():
                yield
        except (NetlinkError, OSError) as error:
            code = error.errno if isinstance(error, OSError) else error.code
            cause = _FIXES.get(code) or os.strerror(code) if code else error
            raise Failure(f"cannot impair the link at {sender}: {cause}") from None


def _given(link: Link, delays: bool) -> Impairment:
    """Return the figures that the topology gives a link."""
    is_left_out = link.is_delay_from_length and not delays
    return link.impairment._replace(delay=None) if is_left_out else link.impairment


def _add_side_device(prefix: str, kind: str) -> str:
    """Create a device that sends nothing of its own, and return its name.

    A bridge has no ports, so it discards every frame once its packet sockets have seen it.
    """
    taken = {name for _, name in socket.if_nameindex()}
    name = next(name for n in itertools.count() if (name := f"{prefix}{n}") not in taken)
    options = {"br_mcast_snooping": 0} if kind == "bridge" else {}
    with IPRoute(groups=0) as netlink:
        netlink.link("add", ifname=name, kind=kind, mtu=MAX_MTU, **options)
        with suppress(FileNotFoundError):  # a kernel without IPv6
            Path("/proc/sys/net/ipv6/conf", name, "disable_ipv6").write_text("1")
        netlink.link("set", index=socket.if_nametoindex(name), state="up")
    return name
