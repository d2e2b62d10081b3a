"""Frames and their right copies, written out from RFC 3032 and RFC 3443.

The conformance suite compares the planes with each other, so it cannot see a mistake that they
share. Nothing here is built by the code under test. A label stack entry is written as five hex
digits of label, one digit that is twice the traffic class plus the bottom-of-stack bit, and two
digits of TTL.
"""

from collections import Counter

import pytest

from lsrd.forwarding.entry import Action, Branch, Entry, Label, Space
from tests.frames import SENDER

pytestmark = pytest.mark.live

PEER = bytes.fromhex("02aa00000002")
TABLE = [
    Entry(Label(Space.UNICAST, label), None, branches, action)
    for label, branches, action in [
        (0x10, (Branch("core1", PEER, (0x20,)),), Action.FORWARD),  # swap
        (0x11, (Branch("core1", PEER),), Action.FORWARD),  # pop, as the penultimate hop
        (0x12, (), Action.POP),  # pop, and look again
        (0x13, (Branch("edge1"), Branch("core1", PEER, (0x20,))), Action.FORWARD),  # a bud
        (0x14, (Branch("core2", PEER, (0x20,)),), Action.FORWARD),  # swap, onto an MTU of 1000
        (0x15, (Branch("core1", PEER, (0x21, 0x20)),), Action.FORWARD),  # swap and push
        (0x16, (Branch("core1", None, (0x20,)),), Action.FORWARD),  # swap, for a whole LAN
    ]
]

ARRIVING = "020000000001" + SENDER.hex() + "8847"
ONWARD = "core1 02aa00000002 020000000002"
TO_HOSTS = "edge1 01005e010101 020000000005"

UDP = "04d2270f 000c0000 64617461"
IP_TTL_64 = "45000020 00070000 401180c3 0a000001 ef010101" + UDP
IP_TTL_9 = "45000020 00070000 0911b7c3 0a000001 ef010101" + UDP
IP_TTL_5 = "45000020 00070000 0511bbc3 0a000001 ef010101" + UDP
ADDRESSES6 = "20010db8000000000000000000000001 ff050000000000000000000000000001"
IPV6_TTL_64, IPV6_TTL_9, IPV6_TTL_5 = (
    f"60000000 000c11{ttl} {ADDRESSES6} {UDP}" for ttl in ("40", "09", "05")
)
ECHO = "45000020 00070000 011130c5 0a000001 7f000001 04d20daf 000c0000 00010000"
ETHERNET = "02bb00000001 02bb00000002 0806" + "5a" * 46
PAYLOADS = {
    "Ethernet": ETHERNET,
    "a control word and Ethernet": "00000001" + ETHERNET,
    "the start of IPv4": "45000030" + "5a" * 139,
    "the start of IPv6": "60000000 0008" + "5a" * 137,
    "the address of an LSP ping": "45000030" + "5a" * 12 + "7f" + "5a" * 126,
    "an LSP ping": ECHO,
    "a BIER header": "50300000" + "5a" * 60,
    "padded IP": IP_TTL_64 + "00" * 10,
}
RUNTS = {"nothing": "", "three bytes": "450000"}


@pytest.fixture(autouse=True)
def table(rig):
    rig.set_table(TABLE)


def copies(rig, labels, payload="", drops=None):
    """Return each copy as its interface and its frame in hex. Only these drops may be counted."""
    before = Counter(rig.plane.drops())
    seen = rig.feed("core0", bytes.fromhex(ARRIVING + labels + payload))
    assert Counter(rig.plane.drops()) - before == (drops or {})
    return sorted(name + copy.hex() for name, copy in seen)


def frames(*texts):
    return sorted(text.replace(" ", "") for text in texts)


@pytest.mark.parametrize("payload", (PAYLOADS | RUNTS).values(), ids=PAYLOADS | RUNTS)
@pytest.mark.parametrize(
    ("arrives", "leaves"),
    [
        pytest.param("00010b40", "00020b3f", id="swap"),
        pytest.param("00010a40 01388102", "00020a3f 01388102", id="swap over a label"),
        pytest.param("00011040 01388102", "01388102", id="pop over a lower TTL"),
        pytest.param("00011040 013881ff", "0138813f", id="pop over a higher TTL"),
        pytest.param("00015040 013881ff", "0002103f 0002003f 013881ff", id="swap and push"),
        pytest.param("00012040 00010009 013881ff", "00020008 013881ff", id="pop, then swap"),
        pytest.param("00000040 00002040 00010140", "0002013f", id="explicit nulls on top"),
        pytest.param("00010040 00000140", "0002003f 00000140", id="explicit null beneath"),
        pytest.param("00010040 0000d101", "0002003f 0000d101", id="GAL beneath"),
        pytest.param("00011040 0000d101", "0000d101", id="pop over GAL"),
        pytest.param("00011040 00007040 abcde100", "0000703f abcde100", id="pop over entropy"),
        pytest.param("00007040 abcde000 00010140", "0002013f", id="entropy on top"),
        pytest.param("00001040 00010140", "0000103f 0002013f", id="Router Alert on top"),
        pytest.param("00001040 00011040 01388102", "0000103f 01388102", id="Router Alert, pop"),
        pytest.param(
            "00010040 00001040 01388102", "0002003f 00001040 01388102", id="Router Alert beneath"
        ),
        pytest.param(
            "00010040" + "01388040" * 30 + "01388140",
            "0002003f" + "01388040" * 30 + "01388140",
            id="swap over 31 labels",
        ),
        pytest.param(
            "00011040" + "01388009" * 30 + "01388140",
            "01388009" * 30 + "01388140",
            id="pop over 31 labels",
        ),
    ],
)
def test_no_byte_beneath_the_labels_changes(rig, arrives, leaves, payload):
    assert copies(rig, arrives, payload) == frames(f"{ONWARD} 8847 {leaves} {payload}")


@pytest.mark.parametrize("payload", PAYLOADS.values(), ids=PAYLOADS)
def test_a_transit_router_counts_the_whole_payload_and_needs_no_daemon(rig, payload):
    punted = getattr(rig.plane, "punted", None)

    for label in TABLE[0].id, TABLE[1].id:
        copies(rig, f"{label.value:05x}040 01388140", payload)
        assert rig.plane.counters(label) == (1, len(bytes.fromhex(payload)))

    assert getattr(rig.plane, "punted", None) == punted


@pytest.mark.parametrize(
    ("labels", "arrives", "leaves"),
    [
        ("0001110a", IP_TTL_64, "0800" + IP_TTL_9),
        ("000111ff", IP_TTL_5, "0800" + IP_TTL_5),
        ("0001110a", IPV6_TTL_64, "86dd" + IPV6_TTL_9),
        ("000111ff", IPV6_TTL_5, "86dd" + IPV6_TTL_5),
        ("000120ff 0001110a", IP_TTL_64, "0800" + IP_TTL_9),
        ("0001200a 000111ff", IP_TTL_64, "0800" + IP_TTL_9),
        ("0000100a 0001110a", IP_TTL_64, "0800" + IP_TTL_9),
        ("0001110a", IP_TTL_64 + "00" * 10, "0800" + IP_TTL_9),
    ],
)
def test_the_last_pop_lowers_the_ip_ttl_and_never_raises_it(rig, labels, arrives, leaves):
    assert copies(rig, labels, arrives) == frames(ONWARD + leaves)


def test_a_bud_pops_for_its_hosts_and_swaps_for_the_next_router(rig):
    assert copies(rig, "000131ff", IP_TTL_5) == frames(
        f"{TO_HOSTS} 0800 {IP_TTL_5}", f"{ONWARD} 8847 000201fe {IP_TTL_5}"
    )
    assert copies(rig, "00013140", ETHERNET, drops={"malformed": 1}) == frames(
        f"{ONWARD} 8847 0002013f {ETHERNET}"
    )


def test_a_payload_with_no_group_goes_to_every_station_of_a_lan(rig):
    assert copies(rig, "00016140", ETHERNET) == frames(
        f"core1 ffffffffffff 020000000002 8847 0002013f {ETHERNET}"
    )


@pytest.mark.parametrize(
    ("labels", "payload", "reason"),
    [
        pytest.param("00011140", ETHERNET, "malformed", id="the last pop finds no IP"),
        pytest.param("00000140", ETHERNET, "malformed", id="explicit null over no IP"),
        pytest.param("00001140", IP_TTL_64, "malformed", id="Router Alert at the bottom"),
        pytest.param("00011040", "", "malformed", id="no bottom"),
        pytest.param("00010101", ETHERNET, "ttl-expired", id="TTL 1"),
        pytest.param(
            "00010101", PAYLOADS["the address of an LSP ping"], "ttl-expired", id="no ping"
        ),
        pytest.param("000120ff 00010101", ETHERNET, "ttl-expired", id="TTL 1 beneath"),
        pytest.param("00099140", ETHERNET, "no-entry", id="unknown label"),
        pytest.param("00014140", "5a" * 997, "too-big", id="too big"),
        pytest.param("00014140", "450003e5 00000000" + "5a" * 989, "too-big", id="nearly IPv4"),
    ],
)
def test_what_cannot_be_forwarded_is_counted(rig, labels, payload, reason):
    for _ in range(2):  # the kernel punts the first of some kinds, and drops the second
        assert not copies(rig, labels, payload, drops={reason: 1})


@pytest.mark.parametrize(
    ("labels", "onward"),
    [
        ("00001040 00010140", 1),
        ("00001040 00010101", 0),
        ("00001040 00012140", 0),
        ("00001040 00013140", 1),
        ("00010101", 0),
    ],
)
def test_an_lsp_ping_reaches_the_router_once(rig, labels, onward, monkeypatch):
    heard, record = [], rig.heard.on_frame
    monkeypatch.setattr(rig.heard, "on_frame", lambda *got: (heard.append(got), record(*got)))

    assert len(copies(rig, labels, ECHO)) == onward
    assert heard == [("core0", bytes.fromhex(ARRIVING + labels + ECHO))]
