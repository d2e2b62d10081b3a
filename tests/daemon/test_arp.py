"""Tests that the daemon resolves and tracks MACs through a real kernel's neighbour cache."""

import asyncio
import os
import socket
from contextlib import closing
from ipaddress import ip_address

import pytest

from lsrd.daemon.arp import NeighborCache
from lsrd.lab.namespace import Namespace
from lsrd.router.wire.announcements import mac_announcement
from tests.daemon.test_routes import ip

pytestmark = pytest.mark.live

OLD, NEW = "02:00:00:00:00:01", "02:00:00:00:00:02"


@pytest.mark.parametrize(
    ("ours", "theirs"), [("10.0.0.1/24", "10.0.0.2"), ("fd00::1/64 nodad", "fd00::2")]
)
def test_an_address_is_resolved_kept_and_followed_to_the_mac_that_is_announced(ours, theirs):
    address = ip_address(theirs)

    async def story(far):
        link, changes = socket.if_nametoindex("near"), asyncio.Queue()
        with closing(NeighborCache(changes.put_nowait)) as cache:
            assert cache.mac_of(link, address) is None
            with far.entered():
                ip(f"address add {ours.replace('1/', '2/')} dev far")
            assert await changes.get() == link
            assert cache.mac_of(link, address).hex(":") == OLD

            with far.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
                ip(f"link set far address {NEW}")
                wire.sendto(
                    mac_announcement(address, bytes.fromhex(NEW.replace(":", ""))), ("far", 0)
                )
            assert await changes.get() == link
            assert cache.mac_of(link, address).hex(":") == NEW

            ip(f"neighbor del {theirs} dev near")
            await asyncio.sleep(0.001)
            assert cache.mac_of(link, address).hex(":") == NEW
            assert changes.empty()

    with closing(Namespace.create()) as near, closing(Namespace.create()) as far, near.entered():
        there = f"/proc/{os.getpid()}/fd/{far.fd}"
        ip(f"link add near up type veth peer name far address {OLD} netns {there}")
        ip(f"address add {ours} dev near")
        with far.entered():
            ip("link set far up")
        asyncio.run(asyncio.wait_for(story(far), 15))
