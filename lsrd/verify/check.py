"""Runs one trial of `lsrd verify` in the simulator, and reports the invariants that it breaks.

The run has three phases. First the faults are played. Then the network settles, and delivery is
checked. A protected stream is then put through further failures, which it must survive.
Last, all sources and members stop, and all state must disappear.
"""

from collections.abc import Iterator
from functools import partial
from random import Random
from typing import BinaryIO

from lsrd.config.reader import merge_configs
from lsrd.core.host import Routes
from lsrd.forwarding.entry import Protection
from lsrd.scenario.events import PowerOnEvent, StartEvent
from lsrd.scenario.modes import mode_named
from lsrd.scenario.overlays import ConfigData
from lsrd.scenario.player import run_events
from lsrd.scenario.script import read_scenario
from lsrd.sim.customer.messages import Register
from lsrd.sim.links import ControlFrame, Payload, VirtualPort
from lsrd.sim.network import Network
from lsrd.topology.plan import Plan
from lsrd.verify import invariants, protection
from lsrd.verify.packet_tap import PacketTap
from lsrd.verify.policy import Bans
from lsrd.verify.reachability import Reachability
from lsrd.verify.route_forms import RewrittenRoutes
from lsrd.verify.trial import Trial

SETTLE_TIME = 16.0
"""Seconds for routes to converge, a BLAC to be elected and a lease to be renewed, in turn.

A Prune's lifetime is longer, so a wrong Prune is still in force when delivery is checked.
"""
PROTECTED_SETTLE_TIME = 14.0
"""Protected streams wait for no BLAC, only for a silent neighbour or member to be given up.

The longest such wait is 13.5 s, for the last Join over a link that has failed one way.
"""
WATCH_TIME = 1.0
DRAIN_TIME = 90.0

_IN_FLIGHT_TIME = 0.5
_CROSSINGS_TO_SETTLE = 6
_Start = StartEvent | PowerOnEvent


class TrialRun:
    """One trial's simulated network. `overrides` are config keys for every router."""

    def __init__(
        self, trial: Trial, seed: int, overrides: ConfigData, capture: BinaryIO | None = None
    ) -> None:
        config = merge_configs(trial.scenario["config"], overrides)
        names_the_blac = overrides.get("blac", {}).keys() & {"address", "role", "priority"}
        routers = {
            name: {key: each for key, each in own.items() if key != "blac" or not names_the_blac}
            for name, own in trial.scenario["routers"].items()
        }
        self._scenario = read_scenario(trial.scenario | {"config": config, "routers": routers})
        topology = self._scenario.applied_to(trial.topology)
        self._trial = trial
        self._seed = seed
        self._mode = mode_named(trial.mode)
        self._plan = Plan(topology)
        self._tap = PacketTap(self._plan, tunnels=not self._mode.follows_reverse_paths)
        conditions = self._scenario.network.model_dump()
        taps, routes = [self._tap.see], self._routes_of
        self.network = Network(
            topology,
            seed=seed,
            capture=capture,
            taps=taps,
            rewrite_routes=routes,
            customers=trial.customers,
            is_metered=False,
            **conditions,
        )
        self._bans = Bans(trial.rules, self.network.now)
        self._crossing = len(self._plan.router_ids) * self._scenario.network.delay
        """Seconds in which a frame crosses the longest path that the network can have."""

    def violations(self) -> Iterator[str]:
        """Yield each violation. The simulation advances only as far as the next one needs."""
        start = self.network.now
        run_events(self._scenario, self.network)
        settle_time = PROTECTED_SETTLE_TIME if self._trial.protection else SETTLE_TIME
        self.network.run(settle_time + _CROSSINGS_TO_SETTLE * self._crossing)
        yield from self._check_settled()
        if self._trial.protection:
            yield from self._check_protection(self._trial.protection, start)
        yield from (f"loop: {text}" for text in self._tap.loops)
        if self._bans:
            breaches = invariants.policy_holds(self.network, self._bans, self._tap.hops)
            yield from (f"policy: {text}" for text in breaches)
        yield from (f"leftover: {text}" for text in self._check_drained())

    def _routes_of(self, router: str, routes: Routes) -> Routes:
        form = self._trial.route_forms.get(router)
        return RewrittenRoutes(self._plan, router, routes, form) if form else routes

    def _reachability(self) -> Reachability:
        mapped = self._scenario.config.get("ssm-map", {})
        return Reachability(self.network, self._trial.centres, self._bans, mapped)

    def _check_protection(self, kind: Protection, start: float) -> Iterator[str]:
        hops, random = self._tap.hops, Random(f"{self._seed} ordeal")
        if kind is Protection.HITLESS:
            events = self._scenario.events
            starts = [(start + a.at, a.router) for a in events if isinstance(a, _Start)]
            yield from (f"duplicate: {text}" for text in protection.never_doubles(hops, starts))
        injection = protection.FailureInjection(self.network, hops, kind, random, self._crossing)
        yield from (f"outage: {text}" for text in injection.violations(self._reachability()))

    def _check_settled(self) -> Iterator[str]:
        network, reach = self.network, self._reachability()
        before = invariants.duplicates(network)
        firsts = [stream.sent for stream in network.streams]
        registers: list[str] = []
        network.taps.append(tap := partial(_note_register, registers))
        network.run(WATCH_TIME)
        network.taps.remove(tap)
        watched = [range(first, s.sent) for first, s in zip(firsts, network.streams, strict=True)]
        network.run(_IN_FLIGHT_TIME + 2 * self._crossing)  # to an RP and back
        yield from (f"label: {text}" for text in invariants.labels_are_unique(network, reach))
        duplicates = invariants.no_duplicates(network, reach, before)
        yield from (f"duplicate: {text}" for text in duplicates)
        yield from (f"register: {text}" for text in registers)
        if self._mode.has_stateless_core:
            yield from (f"state: {text}" for text in invariants.core_is_stateless(network))
        on_a_tree = partial(invariants.no_waste, floods=self._mode.floods_packets)
        no_waste = on_a_tree if self._mode.follows_reverse_paths else invariants.no_dead_ends
        sends_off_tree = self._mode.sends_off_tree(self._scenario.config.get(self._mode.name) or {})
        for stream, numbers in zip(network.streams, watched, strict=True):
            unserved = invariants.members_are_served(reach, stream, numbers)
            yield from (f"unserved: {text}" for text in unserved)
            for number in numbers:
                hops = self._tap.hops[stream.number, number]
                yield from (f"waste: {a}" for a in invariants.one_copy_a_set(stream, hops))
                if sends_off_tree:  # then judge only the copies onto LANs
                    hops = [hop for hop in hops if hop.receiver is None]
                ordinary = hops
                if kind := self._trial.protection:
                    waste = protection.one_tree_of_each_colour(network, reach, stream, hops, kind)
                    yield from (f"waste: {text}" for text in waste)
                    ordinary = [hop for hop in hops if not protection.colour_of(network, hop)]
                waste = no_waste(network, reach, stream, ordinary)
                yield from (f"waste: {text}" for text in waste)
                if self._mode.is_source_specific:
                    pulls = invariants.no_needless_pull(network, reach, stream, hops)
                    yield from (f"waste: {text}" for text in pulls)

    def _check_drained(self) -> Iterator[str]:
        network = self.network
        for stream in network.streams:
            stream.stop()
        for member in network.members:
            network.leave(member)
        deadline = network.now + DRAIN_TIME
        while network.now < deadline and any(invariants.leftovers(network)):
            network.run(2)
        yield from invariants.leftovers(network)


def _note_register(registers: list[str], port: VirtualPort, payload: Payload) -> None:
    """Note a Register with data. In a settled network, the RP has stopped them all."""
    message = payload.message if isinstance(payload, ControlFrame) else None
    if isinstance(message, Register) and message.packet:
        registers.append(f"{port} still sends a {message}")
