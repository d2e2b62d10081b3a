"""Tests the per-sender queues in which control frames wait while the daemon is overloaded."""

import asyncio
import time
from ipaddress import IPv4Address

from lsrd.daemon.input_queue import MAX_BYTES, SLICE, InputQueue
from lsrd.forwarding.entry import LIMITED_BROADCAST, Flow
from lsrd.router import wire
from lsrd.services.blac.messages import Binding, BlacAddress, Request
from lsrd.services.neighbors.messages import Hello
from lsrd.services.pim.messages import JoinPrune

FRAME = bytes(1024)
ROOM = MAX_BYTES // len(FRAME)


def test_a_flood_waits_within_its_limit_and_holds_up_no_other_sender():
    async def story():
        taken, heard = [], asyncio.Event()

        def take(interface, frame):
            taken.append(interface)
            time.sleep(SLICE)  # so that each frame uses up a whole slice
            if interface == "quiet":
                heard.set()

        inbox = InputQueue(take)
        accepted = [inbox.put("noisy", None, FRAME) for _ in range(2 * ROOM)]
        assert taken == ["noisy"]
        assert sum(accepted) == 1 + ROOM
        assert inbox.put("quiet", None, FRAME)
        await heard.wait()
        assert taken.index("quiet") == 2

        inbox.discard("noisy")
        assert all(inbox.put("noisy", None, FRAME) for _ in range(ROOM))
        inbox.discard("noisy")

    asyncio.run(story())


def test_only_hellos_and_the_blacs_address_are_heartbeats():
    us = IPv4Address("10.255.0.1")
    request = Request(us, us, (Binding(Flow(us, LIMITED_BROADCAST), 0),))
    messages = (
        Hello(us, 5, 1, 1),
        BlacAddress(us, LIMITED_BROADCAST, 1, 1, 1),
        JoinPrune(us, us, 5),
        request,
    )
    frames = [wire.encode(each, bytes(6), None) for each in messages]

    assert list(map(wire.is_heartbeat, frames)) == [True, True, False, False]
    assert not any(wire.is_heartbeat(frames[0][:length]) for length in range(35))
