"""The shortcut for repeated datagrams changes nothing that a user or a protocol can see."""

from dataclasses import astuple
from functools import partial
from random import Random

import pytest

from lsrd.router.router import Router
from lsrd.scenario.modes import mode_named
from lsrd.sim import Network, from_sketch
from lsrd.sim.clock import VirtualClock
from lsrd.sim.shortcut import WatchedPlane
from lsrd.trees.mode import mode_choices

TICK = 1 / 1024
"""Times are multiples of this. Their sums are exact, so that very many events are simultaneous."""
SKETCH = "h1-r1-r2-r3-r4-r5-r1 r2-r5 r3-r6-r4 h2-r3 h3-r4 r6-lan1-h4 lan1-h5 h6-r5"
LINKS = [("r1", "r2"), ("r2", "r3"), ("r3", "r4"), ("r4", "r5"), ("r5", "r1"), ("r3", "r6")]
MEMBERS = "h1", "h2", "h3", "h4", "h5"
ODD_STREAMS = {"size": 1470}, {"size": 3000}, {"ttl": 3}, {"count": 30}, {"to": "h3"}


def story(mode, seed, shortcut, steps=8):
    """Play random events. Return the network, and all that could be seen of it, in order."""
    random, seen = Random(f"{mode} {seed}"), []
    is_broadcast = mode_named(mode).carries_broadcasts
    ipv6 = not is_broadcast and random.random() < 0.2
    group = "255.255.255.255" if is_broadcast else "ff0e::1" if ipv6 else "239.1.1.1"
    config = {"streams": {"sample-interval": "250ms"}}
    if is_broadcast:
        config["broadcast"] = {"ports": [9999], "forwarding": "extended-rpf"}
    delay = random.choice([TICK, 4 * TICK, 16 * TICK, 0.001])
    net = Network(
        from_sketch(SKETCH),
        seed=seed,
        mode=mode,
        config=config,
        ipv6=ipv6,
        delay=delay,
        shortcut=shortcut,
    )

    def join(host):
        source = random.choice(["h1", "h6"]) if mode_named(mode).is_source_specific else None
        net.join(host, group, source=source)

    def fault():
        link, router = random.choice(LINKS), random.choice(net.routers)
        return random.choice(
            [
                lambda: join(random.choice(MEMBERS)),
                lambda: join(random.choice(MEMBERS)),
                lambda: net.leave(random.choice(net.members)),
                lambda: net.leave(random.choice(net.members)),
                lambda: net.cut(*link, convergence=random.choice([0, 0.1])),
                lambda: net.cut(*link, silent=True),
                lambda: [net.repair(*each) for each in LINKS],
                lambda: net.impair(*link, delay=random.choice([0, 1, 2, 100]) * TICK),
                lambda: net.impair(*link, loss=random.choice([0, 0.1])),
                lambda: random.choice([net.kill, net.stop, net.power_off])(router),
                lambda: [(net.power_on(each), net.start(each)) for each in net.routers],
                lambda: net.stream("h1", group, rate=64, **random.choice(ODD_STREAMS)),
            ]
        )()

    def spy(patch, kind, name):
        def noted(self, *arguments):
            result = original(self, *arguments)
            seen.append((net.now, name, arguments, result))
            return result

        original = getattr(kind, name)
        patch.setattr(kind, name, noted)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lsrd.sim.shortcut._HISTORY", 20)
        for method in (WatchedPlane, "counters"), (Router, "on_message"), (Router, "on_report"):
            spy(patch, *method)
        for host in random.sample(MEMBERS, 3):
            join(host)
        net.run(0.5)
        net.stream("h1", group, rate=256)
        net.stream("h6", group, rate=128, size=99)
        for _ in range(steps):
            net.run(random.choice([3, 40, 400, 700]) * TICK)
            seen += [
                [[astuple(each) for each in m.tally.streams.values()] for m in net.members],
                [member.tally.report() for member in net.members],
                [net.measure(each) for each in net.streams],
                [net.show(each, what) for each in net.running() for what in ("trees", "drops")],
                {str(port): tuple(load) for port, load in net.meter.load.items()},
                (net.link_drops(), net.messages()),
                [(each.time, each.router, each.event.text) for each in net.log],
            ]
            fault()
    return net, seen


@pytest.mark.parametrize("mode", mode_choices())
def test_results_are_the_same_with_and_without_the_shortcut(mode):
    (quick, seen), (plain, expected) = (story(mode, 1, each) for each in (True, False))
    assert len(seen) == len(expected)
    for ours, theirs in zip(seen, expected, strict=True):
        assert ours == theirs
    assert plain.shortcut.repeated == 0
    if mode not in ("ssm-standby", "ssm-hitless"):
        assert quick.shortcut.repeated > 50


def line(**options):
    net = Network(from_sketch("src-r1-r2-h1"), delay=TICK, **options)
    member = net.join("h1")
    net.run(0.5)
    return net, member


def test_nearly_all_of_a_steady_stream_takes_the_shortcut():
    net, member = line()
    net.stream("src", rate=1000, count=5000)
    net.run(6)
    assert (member.delivered, member.duplicates) == (5000, 0)
    assert net.shortcut.repeated > 4900


@pytest.mark.parametrize(
    "unusual",
    [{"loss": 1e-9}, {"jitter": 1e-6}, {"bandwidth": 1e9}, {"taps": [lambda port, payload: None]}],
    ids=lambda options: next(iter(options)),
)
def test_datagrams_go_hop_by_hop_on_unusual_links(unusual):
    net, member = line(**unusual)
    net.stream("src", rate=100, count=40)
    net.run(1)
    assert (member.delivered, net.shortcut.repeated) == (40, 0)


def test_datagrams_that_were_overtaken_arrive_between_repeated_ones():
    def tally(shortcut):
        net, member = line(shortcut=shortcut, is_metered=False)  # a meter would wait for them
        net.stream("src", rate=256)
        net.run(0.25)
        net.impair("r2", "h1", delay=0.5)
        net.run(0.125)
        net.impair("r2", "h1", delay=TICK)
        net.run(1)
        assert bool(net.shortcut.repeated) == shortcut
        return [astuple(each) for each in member.tally.streams.values()]

    assert tally(True) == tally(False)


@pytest.mark.parametrize("seed", range(20))
def test_work_that_is_made_up_keeps_its_turn_among_simultaneous_callbacks(seed):
    def order(is_put_off):
        clock, ran, work = VirtualClock(), [], []

        def spread(name):
            ran.append((clock.time(), name))
            random = Random(f"{seed} {name}")
            for child in "ab" if len(name) < 7 else "":
                clock.call_at(clock.time() + random.randint(0, 2), partial(spread, name + child))

        def begin(name):
            if is_put_off:
                work.append((clock.put_off(100), partial(spread, name)))
            else:
                spread(name)

        for time, name in enumerate("PQ"):
            clock.call_at(time, partial(spread, name.lower()))
            clock.call_at(time, partial(begin, name))
        clock.call_at(2, partial(clock.call_at, 4, lambda: (clock.make_up(work), ran.clear())))
        clock.run(100)
        return ran

    assert order(True) == order(False) != []
