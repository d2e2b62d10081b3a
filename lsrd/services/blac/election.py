"""Determines which router is the BLAC, the router that assigns domain-wide labels.

BLAC stands for Broadcast Label Assignment Center. Section 3 of the BLAC paper gives three ways, and
all are here: a static address in every config, a designated router that advertises itself, or an
election. Candidates flood BLAC_Address messages, and the highest priority wins, then the lowest
address.
"""

from collections.abc import Callable
from ipaddress import IPv4Address

from lsrd.clock import Retry, Timer
from lsrd.core.host import Host
from lsrd.forwarding.entry import LIMITED_BROADCAST
from lsrd.services.blac.messages import BlacAddress
from lsrd.services.blac.relay import Relay
from lsrd.services.blac.settings import BlacSettings
from lsrd.services.neighbors.neighbor import Neighbor

# A designated BLAC outranks every candidate, and a default one yields to any.
_PRIORITIES = {"designated": 255, "default": 0}


class Election:
    """Stores the best candidate, which becomes the BLAC once it is unbeaten for `settle-time`.

    `changed` is called whenever `stored_address` or `blac` changes. `elapsed` is called for each
    BLAC_Address with the seconds that it accounts for, by which label bindings then age.
    """

    def __init__(
        self,
        host: Host,
        settings: BlacSettings,
        relay: Relay,
        changed: Callable[[], None],
        elapsed: Callable[[float], None],
    ) -> None:
        self._host = host
        self._settings = settings
        self._relay = relay
        self._changed = changed
        self._elapsed = elapsed
        self._best: BlacAddress | None = None
        self._applied_settings: object = None
        self._static = False
        self._last_advert_at = host.clock.time()
        self._blac_timeout = Timer(host.clock, self._on_blac_timeout)
        self._settling = Timer(host.clock, self._settle)
        self._listening = Timer(host.clock, self._advertise)
        self._adverts = Retry(host.clock, self._advertise)

    @property
    def stored_address(self) -> IPv4Address | None:
        """The best candidate so far. Only its Assignments are accepted."""
        return self._best.origin if self._best else None

    @property
    def blac(self) -> IPv4Address | None:
        """The router to request labels from, or None while an election is under way."""
        return None if self._settling.running else self.stored_address

    def configure(self) -> None:
        """Start the election, or restart it if new settings change this router's part in it."""
        settings = self._settings
        applied = settings.address, self._priority(), settings.address_interval
        if applied != self._applied_settings:
            best = None if self._static else self._best
            has_just_started = self._applied_settings is None
            self._applied_settings, self._static = applied, settings.address is not None
            if self._static or not best or self._is_ours(best) or self._outranks(best):
                self._stand_for_election(listens_first=has_just_started and not self._static)

    def on_address(self, sender: Neighbor, message: BlacAddress) -> None:
        """Handle a BLAC_Address: follow a better candidate, and ignore a worse one."""
        if self._static:
            if message.origin == self._settings.address and self._relay.passes_rpf(message, sender):
                self._follow(message, sender)
            return
        best = self._best
        if best and message.origin != best.origin and _rank(message) < _rank(best):
            return
        if not self._relay.passes_rpf(message, sender):
            return
        if self._outranks(message):  # the BLAC has lowered its priority
            self._stand_for_election()
        else:
            self._follow(message, sender)

    def _follow(self, message: BlacAddress, sender: Neighbor) -> None:
        self._stop_adverts()
        self._blac_timeout.start(self._settings.beta * message.interval)
        self._store(message)
        self._relay.flood(message, sender)
        self._on_advert(message.interval)

    def introduce(self, neighbor: Neighbor) -> None:
        """Send a new neighbour the current BLAC_Address, so that it need not wait for the next."""
        best = None if self._listening.running else self._best
        if best and (not self._static or self._is_ours(best)):
            self._relay.tell(neighbor, best)

    def _priority(self) -> int | None:
        role = "designated" if self._settings.address else self._settings.role
        return None if role == "none" else _PRIORITIES.get(role, self._settings.priority)

    def _is_ours(self, message: BlacAddress) -> bool:
        return message.origin == self._host.router_id

    def _outranks(self, message: BlacAddress) -> bool:
        priority = self._priority()
        return priority is not None and (priority, -int(self._host.router_id)) > _rank(message)

    def _on_blac_timeout(self) -> None:
        if self._static:
            text = f"the BLAC {self.stored_address} is silent, so no new tree gets a label"
            self._host.warn("blac", text, blac=self.stored_address)
        else:
            self._stand_for_election()

    def _stand_for_election(self, listens_first: bool = False) -> None:
        """Forget the stored candidate, and be a candidate unless this router's role is `none`.

        With `listens_first`, the router keeps silent for a time that grows with the logarithm of
        its id, much as a candidate BSR does (RFC 5059, section 5). Of routers that start together,
        most then hear the winner before they have flooded a message of their own.
        """
        settings, interval = self._settings, self._settings.address_interval
        self._blac_timeout.stop()
        self._stop_adverts()
        priority = self._priority()
        if priority is None:
            self._store(None)
            self._settling.start(settings.beta * interval)  # warn if no BLAC appears by then
            return
        origin = settings.address or self._host.router_id
        generation = self._host.random.getrandbits(32)
        self._store(BlacAddress(origin, LIMITED_BROADCAST, priority, generation, interval))
        if origin != self._host.router_id:
            self._blac_timeout.start(settings.beta * interval)
            return
        if listens_first:
            rank = (int(origin) & 0xFFFF).bit_length() / 16
            self._listening.start(rank * settings.settle_time / 5)
            self._adverts.start(settings.settle_time, interval)
        else:
            # Routers time a dead BLAC out at slightly different moments, and until then they ignore
            # a worse candidate. So the first advertisements are repeated within the settling time.
            self._adverts.start(settings.settle_time / 5, interval)

    def _stop_adverts(self) -> None:
        self._listening.stop()
        self._adverts.stop()

    def _advertise(self) -> None:
        assert self._best
        self._relay.flood(self._best)
        self._on_advert(self._best.interval)

    def _on_advert(self, interval: float) -> None:
        now = self._host.clock.time()
        passed, self._last_advert_at = min(interval, now - self._last_advert_at), now
        self._elapsed(passed)

    def _store(self, message: BlacAddress | None) -> None:
        before, self._best = self._best, message
        if _incarnation(before) != _incarnation(message):
            self._settling.start(self._settings.settle_time)
            self._changed()

    def _settle(self) -> None:
        if blac := self.stored_address:
            self._host.report("blac", f"the BLAC is {blac}", blac=blac)
        else:
            text = "there is no BLAC, so no new tree gets a label; give a router blac.role: default"
            self._host.warn("blac", text, blac=None)
        self._changed()


def _rank(message: BlacAddress) -> tuple[int, int]:
    return message.priority, -int(message.origin)


def _incarnation(message: BlacAddress | None) -> tuple[int, int] | None:
    """Return a candidate's address and generation, which change when the leases are lost."""
    return (int(message.origin), message.generation) if message else None
