"""Targets that a user's command opens: its request, and the replies that its ping awaits."""

import json
from contextlib import suppress
from functools import cache, partial
from ipaddress import IPv4Address

from lsrd.config.document import Document
from lsrd.config.reader import validate
from lsrd.core.message import Malformed
from lsrd.daemon.control import parse_request
from lsrd.errors import Failure
from lsrd.oam.ping.messages import PORT
from lsrd.oam.ping.service import Pinger
from lsrd.oam.ping.settings import PingOptions
from lsrd.router import wire
from tests.fuzz import routers

HANDLE = slice(8, 12)
REPLIER = IPv4Address("10.255.0.2")
_QUICK = {"count": 1, "timeout": 0.02}

_network = cache(routers.busy_network)


def ask(data):
    """As the daemon does with a line from its control socket."""
    try:
        words = parse_request(data)
    except Failure:
        return False
    net, command = _network(), words.pop("command", None)
    router, document = net.router("r1"), Document("the request", words, {})
    with suppress(Failure):
        name = command if command in ("ping", "reserve") else "trace"
        cancel = router.command(name, partial(validate, document), json.dumps, json.dumps)
        try:
            net.run(0.1)
        finally:
            if cancel:
                cancel()
        return True


def requests():
    pings = [
        *routers.PINGS,
        {"root": "10.255.0.1", "opaque": "01000400000001", "size": 200, "router-alert": True},
        {"target": "10.1.1.2", "group": "232.2.2.2", "responder": "10.255.0.3", "jitter": 0.01},
        {"lsp-id": 1, "expect": ["10.255.0.2"], "forget": True, "ttl": 2, "interval": 0.02},
    ]
    lines = [{"command": "ping", **_QUICK, **words} for words in pings]
    for source, group in ("10.1.1.2", "232.1.1.1"), ("fd00:1::2", "ff0e::1"):
        stream = {"source": source, "group": group}
        lines.append({"command": "trace", **stream, "interval": 0.1})
        lines.append({"command": "reserve", **stream, "interface": "eth2", "rate": "1Mbit/s"})
    return [json.dumps(line).encode() for line in lines]


def answer(data):
    """The first byte picks a ping. The rest is a reply, which is given that ping's handle."""
    net, reports = _network(), []
    pinger, words = net.router("r1").get(Pinger), routers.PINGS[sum(data[:1]) % len(routers.PINGS)]
    try:
        str(_read(data[1:]))
    except Malformed:
        return False
    end = pinger.ping(PingOptions.model_validate(_QUICK | words), reports.append, json.dumps)
    try:
        net.run(0)
        reply = bytearray(data[1:])
        reply[HANDLE] = next(reversed(pinger._probes)).to_bytes(4)
        if message := _read(bytes(reply)):
            pinger._on_reply(message)
        net.run_until(lambda: reports)
    finally:
        end()
    return message and json.dumps(reports)


def replies():
    """Those that r2 forwards."""
    is_a_reply = (each for each in routers.frames() if each[34:36] == PORT.to_bytes(2))
    payloads = [frame[42:] for frame in is_a_reply]
    return [bytes([n % len(routers.PINGS)]) + each for n, each in enumerate(payloads)]


def _read(data):
    return wire.udp_codec(PORT).read(REPLIER, data)
