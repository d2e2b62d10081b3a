"""Knowing the BLAC: static, designated and advertised, or elected (the BLAC paper, section 3)."""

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
    """Stores the best candidate heard, which is the BLAC once nobody has bettered it for a while.

    `changed` is called whenever `stored_address` or `blac` does. `beat` is called with
    the seconds that
    each BLAC_Address stands for: time, as far as label rows are concerned.
    """

    def __init__(
        self,
        host: Host,
        settings: BlacSettings,
        relay: Relay,
        changed: Callable[[], None],
        beat: Callable[[float], None],
    ) -> None:
        self._host = host
        self._settings = settings
        self._relay = relay
        self._changed = changed
        self._beat = beat
        self._best: BlacAddress | None = None
        self._rules: object = None
        self._static = False
        self._last_beat = host.clock.time()
        self._silence = Timer(host.clock, self._on_silence)
        self._settling = Timer(host.clock, self._settle)
        self._adverts = Retry(host.clock, self._advertise)

    @property
    def stored_address(self) -> IPv4Address | None:
        """The router whose Assignments count."""
        return self._best.origin if self._best else None

    @property
    def blac(self) -> IPv4Address | None:
        """The router to ask for labels; None while an election is on."""
        return None if self._settling.running else self.stored_address

    def configure(self) -> None:
        """Begin, or begin again if the settings have changed our part."""
        settings = self._settings
        rules = settings.address, self._priority(), settings.address_interval
        if rules != self._rules:
            best = None if self._static else self._best
            self._rules, self._static = rules, settings.address is not None
            if self._static or not best or self._is_ours(best) or self._outranks(best):
                self._stand()

    def on_address(self, sender: Neighbor, message: BlacAddress) -> None:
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
            self._stand()
        else:
            self._follow(message, sender)

    def _follow(self, message: BlacAddress, sender: Neighbor) -> None:
        self._adverts.stop()
        self._silence.start(self._settings.beta * message.interval)
        self._store(message)
        self._relay.flood(message, sender)
        self._heard(message.interval)

    def introduce(self, neighbor: Neighbor) -> None:
        """Spare a new neighbour the wait for the next BLAC_Address."""
        if self._best and (not self._static or self._is_ours(self._best)):
            self._relay.tell(neighbor, self._best)

    def _priority(self) -> int | None:
        role = "designated" if self._settings.address else self._settings.role
        return None if role == "none" else _PRIORITIES.get(role, self._settings.priority)

    def _is_ours(self, message: BlacAddress) -> bool:
        return message.origin == self._host.router_id

    def _outranks(self, message: BlacAddress) -> bool:
        priority = self._priority()
        return priority is not None and (priority, -int(self._host.router_id)) > _rank(message)

    def _on_silence(self) -> None:
        if self._static:
            text = f"the BLAC {self.stored_address} is silent, so no new tree gets a label"
            self._host.warn("blac", text, blac=self.stored_address)
        else:
            self._stand()

    def _stand(self) -> None:
        """Forget the stored candidate, and be one unless we have opted out."""
        settings = self._settings
        self._silence.stop()
        self._adverts.stop()
        priority = self._priority()
        if priority is None:
            self._store(None)
            self._settling.start(settings.beta * settings.address_interval)  # and then we complain
            return
        origin = settings.address or self._host.router_id
        generation = self._host.random.getrandbits(32)
        self._store(
            BlacAddress(origin, LIMITED_BROADCAST, priority, generation, settings.address_interval)
        )
        if origin != self._host.router_id:
            self._silence.start(settings.beta * settings.address_interval)
            return
        # Routers give up on a dead BLAC moments apart, and until one does it ignores a lesser
        # candidate. So the first adverts come quickly, within the settling time.
        self._adverts.start(settings.settle_time / 5, settings.address_interval)

    def _advertise(self) -> None:
        assert self._best
        self._relay.flood(self._best)
        self._heard(self._best.interval)

    def _heard(self, interval: float) -> None:
        now = self._host.clock.time()
        passed, self._last_beat = min(interval, now - self._last_beat), now
        self._beat(passed)

    def _store(self, message: BlacAddress | None) -> None:
        before, self._best = self._best, message
        if _term(before) != _term(message):
            self._settling.start(self._settings.settle_time)
            self._changed()

    def _settle(self) -> None:
        if self._best:
            self._host.report(
                "blac", f"the BLAC is {self.stored_address}", blac=self.stored_address
            )
        else:
            text = "there is no BLAC, so no new tree gets a label; give a router blac.role: default"
            self._host.warn("blac", text, blac=None)
        self._changed()


def _rank(message: BlacAddress) -> tuple[int, int]:
    return message.priority, -int(message.origin)


def _term(message: BlacAddress | None) -> tuple[int, int] | None:
    return (int(message.origin), message.generation) if message else None
