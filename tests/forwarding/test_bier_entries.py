"""Tests BIER's entries in the table. `tests/dataplane/test_bier.py` tests their forwarding."""

from dataclasses import replace

import pytest

from lsrd.forwarding.entry import Bift, BitString, Branch, Entry, Label, Space
from tests.forwarding.test_forwarder import FLOW, PEER, Router

LABEL = Label(Space.UNICAST, 16)
TABLE = Bift(64)


def bift(**masks):
    branches = tuple(Branch(name, PEER, (20,), bits=bits) for name, bits in masks.items())
    return Entry(LABEL, None, branches, bift=TABLE)


def test_a_stale_bit_keeps_its_neighbour_until_it_is_claimed_or_swept():
    table = Router().table
    table.add_stale(bift(core0=0b0011, core1=0b1100))

    table.put(bift(core0=0b0101))
    assert table.installed(LABEL) == bift(core0=0b0111, core1=0b1000)
    table.put(bift(core0=0b0001))
    assert table.installed(LABEL) == bift(core0=0b0011, core1=0b1000)
    table.sweep()
    assert table.installed(LABEL) == bift(core0=0b0001)


def test_a_groups_stale_bits_stay_until_they_are_claimed_or_swept():
    def group(*strings):
        return Entry(FLOW, None, bit_strings=tuple(BitString(*each) for each in strings))

    table = Router().table
    table.add_stale(group((16, 0b011), (17, 0b1)))

    table.put(group((16, 0b101)))
    assert table.installed(FLOW) == group((16, 0b111), (17, 0b1))
    table.put(group((16, 0b100)))
    assert table.installed(FLOW) == group((16, 0b110), (17, 0b1))
    table.sweep()
    assert table.installed(FLOW) == group((16, 0b100))


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (replace(bift(), bift=Bift(2048)), "the length is one of"),
        (replace(bift(), id=FLOW), "the entry of a label"),
        (bift(core0=1 << 64), "a mask that fits"),
        (replace(bift(), branches=(Branch("core0", PEER, (20, 21)),)), "one label"),
        (Entry(LABEL, None, bit_strings=(BitString(16, 1),)), "takes bit strings"),
        (Entry(FLOW, None, bit_strings=(BitString(16, 1 << 1024),)), "up to 1024 bits"),
        (replace(bift(), function=list), "takes no BIER"),
    ],
)
def test_an_entry_that_no_plane_could_execute_is_refused(entry, cause):
    with pytest.raises(ValueError, match=cause):
        Router().table.put(entry)
