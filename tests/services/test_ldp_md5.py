"""Tests LDP's use of TCP MD5 in virtual time. Of two routers, the later name is the active one."""

from ipaddress import IPv4Address

import pytest

from lsrd.services.ldp.service import Ldp
from lsrd.sim.tcp import VirtualStreams
from tests.services.test_ldp import ldp

R1, R2, R3 = (f"10.255.0.{n}" for n in (1, 2, 3))


@pytest.fixture
def keys(monkeypatch):
    """The key in each password file, which is the file's name until a test changes it."""
    changed = {}
    monkeypatch.setattr(
        VirtualStreams, "md5_key_in", lambda _, name: changed.get(name, name.encode())
    )
    return changed


def sessions(net, router):
    return {row["peer"]: (row["state"], row["md5"]) for row in net.show(router, "ldp")}


def for_peers(files, **more):
    return ldp(peers={peer: {"password-file": name} for peer, name in files.items()}, **more)


def test_the_simulator_takes_every_file_to_hold_the_same_password(virtual):
    net = virtual("r1-r2", None, {name: ldp(password_file=name) for name in ("r1", "r2")})
    net.run(2)

    assert sessions(net, "r1") == {R2: ("operational", True)}


@pytest.mark.parametrize(("default", "is_signed"), [("all", True), (None, False)])
def test_a_peers_own_password_wins_and_the_others_use_the_default(
    virtual, keys, default, is_signed
):
    routers = {"r1": for_peers({R2: "own"}), "r2": for_peers({R1: "own"}), "r3": ldp()}
    net = virtual("r1-r2-r3-r1", ldp(password_file=default), routers)
    net.run(2)

    assert sessions(net, "r1") == {R2: ("operational", True), R3: ("operational", is_signed)}
    assert sessions(net, "r2") == {R1: ("operational", True), R3: ("operational", is_signed)}
    assert not any(each.event.warning for each in net.log)


def test_a_peers_password_follows_its_transport_address(virtual, keys):
    net = virtual("r1-r2", ldp())
    link = {name: str(net.ports[name]["eth1"].attachment.address) for name in ("r1", "r2")}
    for name, peer in ("r1", R2), ("r2", R1):
        net.reload(name, for_peers({peer: "own"}, transport_address=link[name]))
    net.run(5)

    assert net.show("r1", "ldp")[0]["transport"] == link["r2"]
    assert sessions(net, "r1") == {R2: ("operational", True)}


@pytest.mark.parametrize(
    ("passive", "active", "passive_says", "active_says"),
    [
        ("one", "two", "wrong TCP MD5 key", "probably a wrong TCP MD5 key"),
        ("one", None, "a password, and the peer has none", "may expect a TCP MD5 key"),
        (None, "two", "the peer has a password, and this router has none", "or none"),
    ],
)
def test_each_side_logs_a_mismatch_once_until_a_reload_mends_it(
    virtual, keys, passive, active, passive_says, active_says
):
    routers = {"r1": ldp(password_file=passive), "r2": ldp(password_file=active)}
    net = virtual("r1-r2", None, routers)
    net.run(30)

    for router, text in ("r1", passive_says), ("r2", active_says):
        assert net.log_of(router).count(text) == 1
        assert text in net.show(router, "ldp")[0]["error"]
    assert sessions(net, "r1") == {R2: ("non-existent", bool(passive))}
    assert net.drops("r1")["not-authentic"] > 1

    net.reload("r1", ldp(password_file=active))
    net.run_until(lambda: sessions(net, "r1") == {R2: ("operational", bool(active))}, within=5)
    assert net.show("r1", "ldp")[0]["error"] is None


def test_a_reload_resets_only_the_sessions_whose_key_has_changed(virtual, keys):
    routers = {"r1": for_peers({R2: "own"}), "r2": for_peers({R1: "own"})}
    net = virtual("r1-r2-r3", ldp(password_file="all"), routers)
    net.run(2)

    keys["own"] = b"new"
    net.reload("r2", {})
    net.run(1)
    assert sessions(net, "r1") == {R2: ("non-existent", True)}
    net.reload("r1", {})
    net.run(5)

    assert sessions(net, "r2") == {R1: ("operational", True), R3: ("operational", True)}
    assert [net.log_of(name).count(" is down") for name in ("r1", "r3")] == [1, 0]


def test_a_required_password_shuts_out_the_peers_that_have_none(virtual, keys):
    net = virtual("r1-r2-r3", ldp(), {"r1": ldp(password_file="own"), "r2": for_peers({R1: "own"})})
    net.run(2)

    net.reload("r2", ldp(password_required=True))
    net.run(30)

    assert sessions(net, "r2") == {R1: ("operational", True)}
    assert net.said("r2", f"{R3} has no TCP MD5 password, so its Hellos are ignored")


def test_an_unsigned_connection_that_came_before_the_peers_key_was_known_gets_no_session(
    virtual, keys
):
    class Unsigned:
        remote, md5_key, is_closed = IPv4Address(R2), None, False

        def close(self):
            self.is_closed = True

    net = virtual("r1-r2", ldp(), {"r1": for_peers({R2: "own"}), "r2": ldp(enabled=False)})
    net.router("r1").get(Ldp)._discovery.on_connection(early := Unsigned())

    net.reload("r2", ldp(enabled=True))
    net.run(2)

    assert early.is_closed
    assert sessions(net, "r1") == {R2: ("non-existent", True)}
