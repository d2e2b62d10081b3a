"""Networks for story tests, which play events on a network and check what its members receive.

With the fixture `network`, one story runs three times: in virtual time, on eBPF and on the raw
plane.
"""

import threading
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import pytest

from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.lab.live_network import LiveNetwork
from lsrd.scenario.lookup import host_interface
from lsrd.scenario.overlays import with_configs
from lsrd.sim import Network, from_sketch
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology
from tests.command import PROJECT
from tests.frames import parts
from tests.needs import pause_after

PLANES = [pytest.param(plane, marks=pytest.mark.live) for plane in ("ebpf", "raw")]


class Questions:
    """What a story can ask of a network or wait for, whether it is virtual or live."""

    def drops(self, router):
        return {row["reason"]: row["count"] for row in self.show(router, "drops")}

    def blacs(self):
        names = {str(address): name for name, address in self.plan.router_ids.items()}
        return {names.get(self.show(router, "status")["blac"]) for router in self.running()}

    def labels(self, router):
        return {(row["source"], row["group"]): row["label"] for row in self.show(router, "mft")}

    def listen(self, host, *group, **how):
        """Join, and wait until the routers on the host's link know."""
        member = self.join(host, *group, **how)
        ports = host_interface(self.plan, host).segment.attachments
        running = self.running()
        self.run_until(lambda: all(self._knows(p, member) for p in ports if p.node in running))
        self.settle()
        return member

    def settle(self):
        """Wait until the daemons have done all that they have to do. Virtual ones take no time."""

    def stopwatch(self, *in_turn):
        """A function that tells for how long, from now on, the machine has held the network up."""
        return lambda: 0.0

    def said(self, router, text):
        return text in self.log_of(router)

    def flows_to(self, *members, within=10):
        """Wait for five more datagrams at each, and return the time that took."""
        goals = [member.tally.received + 5 for member in members]
        pairs = list(zip(members, goals, strict=True))
        return self.run_until(lambda: all(m.tally.received >= n for m, n in pairs), within)

    def finish(self, *members):
        """Stop every stream, and see that these members got all of them once."""
        for stream in self.streams:
            stream.stop()
        self.drain(0.05)  # and a late duplicate has its chance
        with suppress(Failure):  # what follows says more
            self.run_until(lambda: not losses(members))
        assert not losses(members)
        assert not doubles(members)
        assert all(member.expected for member in members)

    def carried(self, one=None, other=None, datagrams=10):
        """The data frames on a link, as (sender, bytes), while the last stream sends some more.

        If no link is named, they are those on every link.
        """
        with self.watching(*filter(None, (one, other))) as frames:
            goal = self.streams[-1].sent + datagrams
            self.run_until(lambda: self.streams[-1].sent >= goal)
        return frames

    def _knows(self, port, member):
        if not any(
            (row["name"], row["role"], row["state"]) == (port.name, "edge", "up")
            for row in self.show(port.node, "interfaces")
        ):
            return True  # it takes no part in IGMP there
        return any(
            row["mode"] == "exclude" or str(member.source) in row["sources"]
            for row in self.show(port.node, "groups")
            if (row["interface"], row["group"]) == (port.name, str(member.group))
        )


def losses(members):
    return {
        f"{member.group} from {stream.host} at {member.host}": missing
        for member in members
        for stream in member.wanted()
        if (missing := member.missing(stream))
    }


def doubles(members):
    return {f"{each.group} at {each.host}": each.duplicates for each in members if each.duplicates}


def is_data(frame):
    labels, packet = parts(frame)
    if frame[12:14] != b"\x08\x06" and packet[0] >> 4 == 6:
        return packet[6] == 17
    is_udp = frame[12:14] != b"\x08\x06" and packet[9] == 17
    return is_udp and int.from_bytes(packet[22:24]) != 646 and (not labels or labels[-1][0] != 4)


class Virtual(Questions, Network):
    def log_of(self, router):
        return "\n".join(each.event.text for each in self.log if each.router == router)

    def overhear(self):
        """Return a list that collects (sender, receiver, frame) for each message on any link."""
        heard = []

        def tap(port, payload):
            if not isinstance(payload, bytes):
                heard.append((port.attachment.node, port.peer.attachment.node, payload))

        self.taps.append(tap)
        return heard

    @contextmanager
    def watching(self, *ends):
        """Collect the data frames on a link, or on all links, while the block runs."""
        links = self.plan.topology.links_between(*ends) if ends else self.plan.topology.links
        frames = []

        def tap(port, payload):
            if port.attachment.link in links and isinstance(payload, bytes):
                frames.append((port.attachment.node, payload))

        self.taps.append(tap)
        yield frames
        self.taps.remove(tap)


class Live(Questions, LiveNetwork):
    """A lab of real daemons. Its checks give the same answers however busy the machine is."""

    def log_of(self, router):
        return self.lab.log_path(router).read_text()

    def run_until(self, condition, within=10):
        """Time spent waiting for a CPU counts neither toward `within` nor in the result."""
        start, held_up = self.now, self.stopwatch()
        self.run(0)  # the condition must see the datagrams that have already arrived
        while not condition():
            if self.now - start > within and self.now - start - held_up() > within:
                raise Failure(f"the condition was still false after {within:g} s")
            self.run(pause_after(self.now - start))
        return self.now - start - held_up()

    def wait_ready(self):
        """Wait for the lab, and give it back the time that it spent waiting for a CPU."""
        held_up = self.stopwatch()
        try:
            self.lab.wait_ready()
        except Failure:
            self.lab.wait_ready(within=held_up())

    def stopwatch(self, *in_turn):
        """Count the longest time that any daemon, or this thread, has waited for a CPU.

        If routers are named, each acts only after the one before it, so their waits add up.
        """
        if in_turn:
            earlier = cpu_waits(Path(f"/proc/{self.lab.pid(router)}") for router in in_turn)
            return lambda: sum(cpu_waits(earlier).values()) - sum(earlier.values())
        tasks = [Path(f"/proc/self/task/{threading.get_native_id()}"), *self._daemons()]
        before = cpu_waits(tasks)
        return lambda: max(
            (waited - before[task] for task, waited in cpu_waits(before).items()), default=0.0
        )

    def settle(self):
        """Wait until no daemon is runnable, twice in a row. Under a flood, give up after 1 s."""
        threads = [each for daemon in self._daemons() for each in daemon.glob("task/*")]
        with suppress(Failure):
            self.run_until(lambda: not any(map(is_busy, 2 * threads)), within=1)

    def flows_to(self, *members, within=10):
        """Wait for newly sent datagrams, since those that were queued do not show a flow."""
        start, held_up = self.now, self.stopwatch()
        marks = {stream: stream.sent + 4 for stream in self.streams if stream.running}

        def has_a_new_one(member):
            streams = [each for each in member.wanted() if each in marks and each.running]
            heard = ((member.heard(each), marks[each]) for each in streams)
            return not streams or any(got and got.last >= mark for got, mark in heard)

        spent = super().flows_to(*members, within=within)
        self.run_until(lambda: all(map(has_a_new_one, members)), within - spent)
        return self.now - start - held_up()

    def carried(self, one=None, other=None, datagrams=10):
        """Each stream has a thread, so also wait until every one of them has sent meanwhile."""
        with self.watching(*filter(None, (one, other))) as frames:
            goals = {each: each.sent + 2 for each in self.streams}  # one is counted, and then sent
            goals[self.streams[-1]] = self.streams[-1].sent + datagrams
            self.run_until(lambda: all(s.sent >= n or not s.running for s, n in goals.items()))
        return frames

    def _daemons(self):
        return [Path(f"/proc/{pid}") for pid in map(self.lab.pid, self.lab.configs) if pid]

    @contextmanager
    def watching(self, *ends):
        """Collect the copies of what is sent meanwhile, however late a daemon forwards them."""
        frames = []
        self.settle()
        with self.lab.capture(*[ends] * bool(ends)) as capture:
            yield frames
            self.settle()
        frames += [(each.sender, each.data) for each in capture.frames if is_data(each.data)]


def cpu_waits(tasks):
    """The seconds that each of these folders under /proc says it has spent in a run queue."""
    waits = {}
    for task in tasks:
        with suppress(OSError):  # it has ended, or the kernel keeps no such figure
            waits[task] = int((task / "schedstat").read_text().split()[1]) / 1e9
    return waits


def is_busy(task):
    with suppress(OSError):  # it has ended
        return (task / "stat").read_text().rpartition(")")[2].split()[0] in "RD"


def shipped(name):
    return read_topology(PROJECT / f"containerlab/{name}.clab.yml")


@contextmanager
def built(where, topology, config=None, routers=None, ipv6=False):
    topology = from_sketch(topology) if isinstance(topology, str) else topology
    topology = replace(topology, dual_stack=True) if ipv6 else topology
    if where == "virtual":
        yield Virtual(topology, config=config, routers=routers, convergence=0)
        return
    plan = Plan(with_configs(topology, config or {}, routers or {}))
    with Lab(plan, {"dataplane": where}) as lab, Live(lab) as network:
        network.wait_ready()
        yield network
        for router in lab.configs:
            assert "Traceback" not in lab.log_path(router).read_text()


def _builder(where):
    with ExitStack() as undo:
        yield lambda *what, **how: undo.enter_context(built(where, *what, **how))


@pytest.fixture(params=["virtual", *PLANES])
def network(request):
    yield from _builder(request.param)


@pytest.fixture(params=PLANES)
def live(request):
    yield from _builder(request.param)


@pytest.fixture
def virtual():
    yield from _builder("virtual")


@pytest.fixture(scope="module", params=PLANES)
def shared_lab(request):
    """Two cycles, a member on each side, and an idle host. Each test takes a group of its own."""
    sketch = "src-r1 r1-r2 r1-r3 r2-r3 r2-r4 r3-r4 r4-h1 r2-h2 r3-idle"
    with built(request.param, sketch) as network:
        yield network
