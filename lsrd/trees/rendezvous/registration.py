"""An edge router's standing with the RP, for one group."""

from collections.abc import Callable
from ipaddress import IPv4Address

from lsrd.clock import Timer
from lsrd.forwarding.entry import Address
from lsrd.trees.mode import Services
from lsrd.trees.rendezvous.messages import Register, RegisterAck, RegisterError
from lsrd.trees.retransmit import Retransmitter, RetransmitterTable


class Registration:
    """A label outlives a silent RP by the hold time, since its kernel may still be forwarding."""

    def __init__(
        self,
        services: Services,
        retransmitters: RetransmitterTable,
        mode: str,
        group: Address,
        rp: IPv4Address,
        role: str,
        changed: Callable[[], None],
    ) -> None:
        self.rp = rp
        self.ack: RegisterAck | None = None
        self._services = services
        self._about = mode, group
        self._role = role
        self._changed = changed
        self._sources: tuple[Address, ...] = ()
        host = services.host
        self._retransmitter = Retransmitter(retransmitters, self._send, self._on_silence)
        self._lapse = Timer(host.clock, self._forget_label)
        self._rest = Timer(host.clock, self._ask)

    @property
    def has_timed_out(self) -> bool:
        return self._retransmitter.has_timed_out

    @property
    def may_be_far(self) -> bool:
        """Whether a Register can leave for the RP, and its distance is not yet known."""
        ldp, hops = self._services.ldp, self._services.next_hops.resolve(self.rp).hops
        can_leave = any(not ldp.is_on or ldp.on_link(hop.interface) for hop in hops)
        return can_leave and not self._retransmitter.is_measured

    @property
    def is_refused(self) -> bool:
        return self._rest.running

    def set_sources(self, sources: tuple[Address, ...]) -> None:
        if sources != self._sources:
            self._sources = sources
            if not self.is_refused:
                self._ask()

    def on_ack(self, ack: RegisterAck) -> None:
        before, self.ack = self.ack, ack
        if before is None or before.label != ack.label:
            text = f"the {self._role} {self.rp} gives {ack.group} label {ack.label}"
            self._services.host.report("register", text)
        if before and before.label != ack.label:
            self._retransmitter.on_state_lost()
        if self.is_refused:
            self._rest.stop()
            self._ask()
        was_unanswered = self.has_timed_out
        self._lapse.start(self._retransmitter.hold_time)
        self._retransmitter.on_ack(is_new=ack != before)
        if ack != before or was_unanswered:
            self._changed()

    def on_error(self, error: RegisterError) -> None:
        text = f"source-register-error: {error.group} has no receiver, says {self.rp}"
        self._services.host.report("register", text)
        self._retransmitter.stop()
        self._rest.start(error.retry)
        self._forget_label()

    def withdraw(self) -> None:
        self._sources = ()
        self._retransmitter.stop()
        self._lapse.stop()
        self._rest.stop()
        self._send()

    def _ask(self) -> None:
        self._retransmitter.start(self.rp)

    def _send(self) -> None:
        us, hold_time = self._services.host.router_id, self._retransmitter.hold_time
        message = Register(us, self.rp, *self._about, hold_time, self._sources)
        self._services.courier.send(message)

    def _on_silence(self) -> None:
        self._services.courier.report_unreachable(self._role, self.rp, self._about[1])
        self._changed()

    def _forget_label(self) -> None:
        self.ack = None
        self._lapse.stop()
        self._changed()
