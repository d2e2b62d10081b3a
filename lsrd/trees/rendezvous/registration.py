"""Registers one group's local sources with its RP, on behalf of their edge router.

It retransmits and refreshes the Register, keeps the label from the RP's acknowledgement, and waits
after a source-register-error before it registers again.
"""

from collections.abc import Callable
from ipaddress import IPv4Address

from lsrd.clock import Timer
from lsrd.forwarding.entry import Address
from lsrd.trees.mode import Services
from lsrd.trees.rendezvous.messages import Register, RegisterAck, RegisterError
from lsrd.trees.retransmit import Retransmitter, RetransmitterTable


class Registration:
    """One group's registration with one RP. `changed` is called when its outcome changes.

    If the RP falls silent, its label is kept for the hold time, because the RP's kernel may still
    be forwarding.
    """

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
        self._retransmitter = Retransmitter(retransmitters, self._send, self._on_timeout)
        self._label_expiry = Timer(host.clock, self._forget_label)
        self._retry_after_error = Timer(host.clock, self._register)

    @property
    def has_timed_out(self) -> bool:
        return self._retransmitter.has_timed_out

    @property
    def may_be_far(self) -> bool:
        """Whether a silent RP may only be far away: there is a path to it, but no RTT sample."""
        ldp, hops = self._services.ldp, self._services.next_hops.resolve(self.rp).hops
        can_leave = any(not ldp.is_on or ldp.on_link(hop.interface) for hop in hops)
        return can_leave and not self._retransmitter.is_measured

    @property
    def is_refused(self) -> bool:
        """Whether the RP has sent an error, and its retry time has not yet passed."""
        return self._retry_after_error.running

    def set_sources(self, sources: tuple[Address, ...]) -> None:
        if sources != self._sources:
            self._sources = sources
            if not self.is_refused:
                self._register()

    def on_ack(self, ack: RegisterAck) -> None:
        before, self.ack = self.ack, ack
        if before is None or before.label != ack.label:
            text = f"the {self._role} {self.rp} gives {ack.group} label {ack.label}"
            self._services.host.report("register", text)
        if before and before.label != ack.label:
            self._retransmitter.on_state_lost()
        if self.is_refused:
            self._retry_after_error.stop()
            self._register()
        had_timed_out = self.has_timed_out
        self._label_expiry.start(self._retransmitter.hold_time)
        self._retransmitter.on_ack(is_new=ack != before)
        if ack != before or had_timed_out:
            self._changed()

    def on_error(self, error: RegisterError) -> None:
        text = f"source-register-error: {error.group} has no receiver, says {self.rp}"
        self._services.host.report("register", text)
        self._retransmitter.stop()
        self._retry_after_error.start(error.retry)
        self._forget_label()

    def withdraw(self) -> None:
        """Stop refreshing, and send the RP one Register with no sources."""
        self._sources = ()
        self._retransmitter.stop()
        self._label_expiry.stop()
        self._retry_after_error.stop()
        self._send()

    def _register(self) -> None:
        self._retransmitter.start(self.rp)

    def _send(self) -> None:
        us, hold_time = self._services.host.router_id, self._retransmitter.hold_time
        message = Register(us, self.rp, *self._about, hold_time, self._sources)
        self._services.courier.send(message)

    def _on_timeout(self) -> None:
        self._services.courier.report_unreachable(self._role, self.rp, self._about[1])
        self._changed()

    def _forget_label(self) -> None:
        self.ack = None
        self._label_expiry.stop()
        self._changed()
