"""The shortcut for repeated datagrams changes nothing that a user or a protocol can see."""

from dataclasses import astuple
from random import Random

import pytest

from lsrd.forwarding.forwarder import Forwarder
from lsrd.router.router import Router
from lsrd.scenario.modes import mode_named
from lsrd.sim import Network, from_sketch
from lsrd.trees.mode import mode_choices

TICK = 1 / 1024
"""Times are multiples of this. Their sums are exact, so that very many events are simultaneous."""
SKETCH = "h1-r1-r2-r3-r4-r5-r1 r2-r5 r3-r6-r4 h2-r3 h3-r4 r6-lan1-h4 lan1-h5 h6-r5"
LINKS = [("r1", "r2"), ("r2", "r3"), ("r3", "r4"), ("r4", "r5"), ("r5", "r1"), ("r3", "r6")]
MEMBERS = "h1", "h2", "h3", "h4", "h5"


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
                lambda: net.kill(router),
                lambda: [net.start(each) for each in net.routers],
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
        for method in (Forwarder, "counters"), (Router, "on_message"), (Router, "on_report"):
            spy(patch, *method)
        for host in random.sample(MEMBERS, 3):
            join(host)
        net.run(0.5)
        streams = [net.stream("h1", group, rate=256), net.stream("h6", group, rate=128, size=99)]
        for _ in range(steps):
            net.run(random.choice([3, 40, 400, 700]) * TICK)
            seen += [
                [[astuple(each) for each in m.tally.streams.values()] for m in net.members],
                [member.tally.report() for member in net.members],
                [net.measure(each) for each in streams],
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
