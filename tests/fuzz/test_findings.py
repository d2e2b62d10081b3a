"""What the fuzzer has found, each in its shortest form."""

import pytest

from lsrd.daemon.control import parse_request
from lsrd.errors import BadInput
from lsrd.sim import Network, from_sketch
from tests.frames import datagram, frame


def test_a_simulated_router_counts_damaged_frames_as_a_daemon_does():
    net = Network(from_sketch("r1-r2"))
    port = net.ports["r2"]["eth1"]
    unicast = frame(datagram("10.0.0.1", "10.255.0.1"), to=port.attachment.mac)

    for data in unicast[:20], frame(b"no IP", (4,)):
        port.receive(port, data)

    drops = {row["reason"]: row["count"] for row in net.show("r2", "drops") if row["count"]}
    assert drops == {"malformed": 1, "bad-message": 1}


@pytest.mark.parametrize(
    "flow", [("0.0.0.0", "239.1.1.1"), ("239.9.9.9", "239.1.1.1"), ("::", "ff0e::1")]
)
def test_no_tree_is_made_for_a_source_that_no_message_could_name(flow):
    net = Network(from_sketch("r1-r2-r3"), ipv6=True)
    port = net.ports["r2"]["eth1"]

    port.receive(port, frame(datagram(*flow), (6, 16), sender=port.peer.attachment.mac))

    assert not net.show("r2", "mft")
    assert [row["reason"] for row in net.show("r2", "drops") if row["count"]] == ["no-entry"]


@pytest.mark.parametrize("words", [rb'"root": "\udcff"', rb'"\ud800": 1', b'"root": "\xff"'])
def test_a_request_that_is_not_text_is_refused(words):
    with pytest.raises(BadInput, match="not UTF-8"):
        parse_request(b'{"command": "ping", %s}' % words)
