"""Tests LDP's password files, and TCP MD5 on real sockets. No error may reveal a password."""

import asyncio
import os
import socket
import subprocess
from contextlib import closing
from ipaddress import IPv4Address, IPv4Network

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, TCP, sign_tcp_md5

from lsrd.config.reader import read_settings
from lsrd.core.tcp import SignatureFault
from lsrd.daemon import tcp_md5
from lsrd.daemon.tcp import TcpStreams
from lsrd.errors import BadInput
from lsrd.lab.namespace import Namespace
from tests.needs import tool

WITH_FILE = "{password-file: secret}"
EVERYONE = IPv4Network("0.0.0.0/0")


@pytest.fixture
def read(tmp_path):
    def read(section, secret=b"hunter2"):
        (tmp_path / "secret").write_bytes(secret)
        config = tmp_path / "r.yml"
        config.write_text(f"router-id: 10.255.0.1\ninterfaces: {{eth1: core}}\nldp: {section}\n")
        return tcp_md5.read_md5_keys(read_settings(config).ldp, config)

    os.mkfifo(tmp_path / "pipe")
    return read


@pytest.mark.parametrize(
    ("section", "error"),
    [
        ("{password: hunter2}", 'r.yml:3: ldp.password: unknown key "password"; did you mean'),
        ("{password:hunter2}", "with a colon and a space"),
        ("{password-file: [hunter2]}", "ldp.password-file: expected the name of a file"),
        ("{password-file: hunter2}", "ldp.password-file: cannot read it: No such"),
        ("{password-file: pipe}", "not a regular file"),
        ("{peers: hunter2}", "ldp.peers: expected a mapping"),
        ("{peers: {10.255.0.2: hunter2}}", "ldp.peers.10.255.0.2: expected a mapping"),
        ("{peers: {10.255.0.2: {password:hunter2}}}", "with a colon and a space"),
        ("{peers: {10.255.0.2: }}", '"password-file" is required'),
        ("{peers: {r2: {password-file: secret}}}", '"r2" is not an IPv4 address'),
        ("{peers: {10.255.0.2: {password-file: hunter2}}}", "10.255.0.2.password-file: cannot"),
        ("{password-required: true}", "password-required needs a password-file"),
    ],
)
def test_an_error_names_the_key_and_not_the_value(read, section, error):
    with pytest.raises(BadInput) as refusal:
        read(section)
    assert error in str(refusal.value)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_key_is_the_files_line_without_the_spaces_around_it(read, encoding):
    assert read(WITH_FILE, "\r\n hunter 2é \r\n".encode(encoding)) == {
        "secret": b"hunter 2\xc3\xa9"
    }


def test_a_key_has_at_most_80_bytes(read):
    assert read(WITH_FILE, b"k" * 80) == {"secret": b"k" * 80}
    with pytest.raises(BadInput, match="limit of 80 bytes"):
        read(WITH_FILE, b"k" * 81)


def test_a_kernel_without_tcp_md5_is_an_error_only_with_a_password(read, monkeypatch):
    monkeypatch.setattr(tcp_md5, "_TCP_MD5SIG_EXT", 9999)  # the kernel knows no such option

    assert read("{}") == {}
    with pytest.raises(BadInput, match=r"ldp.password-file: this kernel has no TCP MD5"):
        read(WITH_FILE)


def syn(key, port=646, flags="S", options=(("MSS", 1460), ("NOP", None))):
    packet = IP(src="10.255.0.2", dst="10.255.0.1") / TCP(dport=port, flags=flags, seq=7)
    packet[TCP].options = list(options)
    if key:
        sign_tcp_md5(packet[TCP], key)
    return bytes(packet)


def test_a_syn_is_checked_as_scapy_signs_it():
    keys = {EVERYONE: b"other", IPv4Network("10.255.0.2"): b"key"}

    assert tcp_md5.check_syn(syn(b"key"), 646, keys) is None
    assert tcp_md5.check_syn(syn(None), 646, {}) is None
    assert tcp_md5.check_syn(syn(b"other"), 646, keys) is SignatureFault.WRONG
    assert tcp_md5.check_syn(syn(None), 646, keys) is SignatureFault.MISSING
    assert tcp_md5.check_syn(syn(b"key"), 646, {}) is SignatureFault.UNEXPECTED
    assert tcp_md5.check_syn(syn(None, port=179), 646, keys) is None
    assert tcp_md5.check_syn(syn(None, flags="SA"), 646, keys) is None


HEADERS = syn(None, options=())


@given(
    st.integers(0, 15), st.lists(st.sampled_from([0, 1, 2, 18, 19, 255]), max_size=44).map(bytes)
)
def test_no_options_pass_for_a_signature(words, options):
    packet = HEADERS[:32] + bytes([words << 4]) + HEADERS[33:] + options
    is_whole = 20 <= 4 * words <= 20 + len(options)

    assert (tcp_md5.check_syn(packet, 646, {EVERYONE: b"key"}) is not None) == is_whole


class Recorder:
    """An `Acceptor` that queues each connection's key, and each fault."""

    def __init__(self):
        self.keys, self.faults = asyncio.Queue(), asyncio.Queue()

    def on_connection(self, connection):
        self.keys.put_nowait(connection.md5_key)
        connection.close()

    def on_bad_signature(self, remote, fault):
        self.faults.put_nowait((remote, fault))


def run_in_a_namespace(story):
    async def limited():
        async with asyncio.timeout(30):
            await story

    with closing(Namespace.create()) as namespace, namespace.entered():
        subprocess.run([tool("ip"), "link", "set", "lo", "up"], check=True)
        asyncio.run(limited())


def dial(key):
    client = socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    tcp_md5.set_key(client, EVERYONE, key)
    client.connect_ex(("127.0.0.1", 646))
    return client


@pytest.mark.live
def test_a_listener_knows_which_key_signs_each_connection():
    async def story():
        streams, heard = TcpStreams(lambda *_: None), Recorder()
        assert streams.listen(646, heard) is None
        with socket.create_connection(("127.0.0.1", 646)):  # it waits in the kernel's queue
            assert streams.set_md5_keys(646, {EVERYONE: b"key"}) is None
            assert await heard.keys.get() is None
        with dial(b"key"):
            assert await heard.keys.get() == b"key"
        with dial(b"other"):
            while await heard.faults.get() != (IPv4Address("127.0.0.1"), SignatureFault.WRONG):
                pass
        assert streams.set_md5_keys(646, {}) is None
        with socket.create_connection(("127.0.0.1", 646), 10):
            assert await heard.keys.get() is None
        streams.stop_listening(646)

    run_in_a_namespace(story())


@pytest.mark.live
def test_a_connection_that_is_closed_before_it_opens_stops_sending_its_syn():
    async def story():
        streams, heard, here = TcpStreams(lambda *_: None), Recorder(), IPv4Address("127.0.0.1")
        streams.listen(646, heard)
        connection = streams.connect(here, here, 646, heard, b"outdated")
        assert await heard.faults.get() == (here, SignatureFault.UNEXPECTED)

        connection.close()
        await asyncio.wait(asyncio.all_tasks() - {asyncio.current_task()}, timeout=1)

        assert half_open() == []
        streams.stop_listening(646)

    def half_open():
        return subprocess.getoutput(f"{tool('ss')} -Htn state syn-sent").splitlines()

    run_in_a_namespace(story())
