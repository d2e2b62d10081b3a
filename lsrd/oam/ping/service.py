"""Runs LSP ping on a router: it starts the user's pings, and answers other routers' echo requests.

It also remembers which leaves of a multipoint LSP have answered, to report those that stop.
"""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from functools import partial

from lsrd.core.host import Interface, UdpDestination
from lsrd.core.message import Message
from lsrd.core.protocol import Answer, Cancel, Command, RouterContext, RoutingProtocol, Row
from lsrd.errors import BadInput, Failure
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Mac
from lsrd.oam.ping.lsps import LspLookup
from lsrd.oam.ping.messages import PORT, EchoReply, EchoRequest, Fec
from lsrd.oam.ping.responder import EchoResponder
from lsrd.oam.ping.results import MissingRouter, missing_row
from lsrd.oam.ping.sender import EchoSender, Ping, PingJob
from lsrd.oam.ping.settings import PingOptions, PingSettings
from lsrd.oam.ping.traceroute import PathTrace, TreeTrace
from lsrd.services.ldp.multipoint import MultipointFec
from lsrd.trees.mode import Mode, Services

MAX_PINGS = 16
MEMORY = 600.0
"""Seconds for which a leaf that has answered is expected to answer again.

mLDP does not tell a root who its leaves are, so earlier replies are the only evidence.
"""
MAX_REMEMBERED = 16384


class Pinger(RoutingProtocol):
    """The LSP ping protocol. It opens its UDP port only when it first needs it."""

    name = "ping"
    settings_type = PingSettings

    def __init__(self, router: RouterContext) -> None:
        self._host = router.host
        self._lsps = LspLookup(router.get(Services), router.all_of(Mode).values())
        settings = router.settings.section_of(PingSettings)
        self._responder = EchoResponder(router.host, settings, self._lsps, self._send_reply)
        self._probes: dict[int, EchoSender] = {}
        """The running pings, by their sender's handle."""
        self._leaves: OrderedDict[tuple[Fec, Address], float] = OrderedDict()
        """The time at which each leaf of each LSP last answered, the oldest first."""

    def control_commands(self) -> Mapping[str, Command]:
        return {"ping": Command(PingOptions, self.ping)}

    def ping(self, options: PingOptions, done: Answer, progress: Answer = lambda _: None) -> Cancel:
        """Start a ping. `progress` gets each reply, and `done` gets the final report.

        Return a function that cancels the ping without a report.
        """
        host, fec = self._host, self._lsps.fec_for(options)
        if not isinstance(fec, MultipointFec) and (options.responder or options.forget):
            raise BadInput("--responder and --forget are for multipoint LSPs")
        if len(self._probes) >= MAX_PINGS:
            raise Failure(f"this router runs its limit of {MAX_PINGS} pings; try again")
        if why := host.datagrams.open(PORT, self._on_reply):
            raise Failure(f"no reply could be heard: {why}")
        while (handle := host.random.getrandbits(32)) in self._probes:
            pass
        job = PingJob(fec, options, handle, progress, lambda: done(self._report(handle)))
        trace = TreeTrace if isinstance(fec, MultipointFec) else PathTrace
        self._probes[handle] = (trace if options.trace else Ping)(host, self._lsps, job)
        return partial(self._end, handle)

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        assert isinstance(message, EchoRequest)
        self._responder.on_request(interface, message)

    def _send_reply(self, reply: EchoReply, to: UdpDestination) -> None:
        datagrams = self._host.datagrams
        if why := datagrams.open(PORT, self._on_reply) or datagrams.send(PORT, reply, to):
            self._host.refuse(Drop.SEND_FAILED, f"no echo reply to {to.address}: {why}")

    def _on_reply(self, reply: Message) -> None:
        assert isinstance(reply, EchoReply)
        if sender := self._probes.get(reply.handle):
            sender.on_reply(reply)

    def _end(self, handle: int) -> None:
        if sender := self._probes.pop(handle, None):
            sender.stop()

    def _report(self, handle: int) -> Row:
        sender = self._probes[handle]
        self._end(handle)
        results = sender.results
        missing = [*results.silent_hops, *self._missing(sender)]
        self._remember(sender)
        return {
            "fec": str(sender.job.fec),
            "ok": results.is_ok() and not missing,
            "sent": results.sent,
            "unlisted": results.unlisted,
            "problem": sender.problem,
            "routers": list(results.rows()),
            "missing": list(map(missing_row, missing)),
        }

    def _missing(self, sender: EchoSender) -> Iterator[MissingRouter]:
        """Yield the routers that were expected to answer and did not."""
        fec, options, *_ = sender.job
        answered, now = sender.results.routers, self._host.clock.time()
        if options.responder:
            yield from [] if answered else [MissingRouter(options.responder, "expected")]
        elif options.expect:
            yield from (MissingRouter(r, "expected") for r in options.expect if r not in answered)
        elif not options.forget:
            for (lsp, leaf), then in self._leaves.items():
                if lsp == fec and leaf not in answered and now - then < MEMORY:
                    yield MissingRouter(leaf, "answered-before", seconds_ago=now - then)

    def _remember(self, sender: EchoSender) -> None:
        """Record the leaves that answered a multipoint ping."""
        fec, leaves = sender.job.fec, self._leaves
        for key in [key for key in leaves if key[0] == fec] if sender.job.options.forget else ():
            del leaves[key]
        for leaf in sender.results.egresses if isinstance(fec, MultipointFec) else ():
            leaves[fec, leaf] = self._host.clock.time()
            leaves.move_to_end((fec, leaf))
        while len(leaves) > MAX_REMEMBERED:
            leaves.popitem(last=False)
