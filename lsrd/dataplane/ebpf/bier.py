"""Packs an entry's bit strings into the slots that follow its branches, and reads them back.

`bier.h` says in which order they lie, and `struct bit_slot` in `layout.h` what a slot holds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from mmap import mmap

from lsrd.dataplane.ebpf import layout
from lsrd.forwarding import compiled
from lsrd.forwarding.entry import Action, Bift, BitString, Branch, Entry

_WORD_BITS = 64
_WORD_MASK = (1 << _WORD_BITS) - 1


def pack(entry: Entry, copies: Sequence[compiled.CompiledBranch]) -> list[bytes]:
    """Return the slots of an entry's bit strings. `copies` are its out-branches in the kernel."""
    slots: list[bytes] = []
    if bift := entry.bift:
        for bits in bift.own_bit, *(each.bits for each in copies):
            slots += _slots(bift.bfr_id, bift.length // _WORD_BITS, False, bits)
    strings = compiled.bit_strings(entry)
    for number, (label, bits) in enumerate(strings, 1):
        slots += _slots(label, -(-bits.bit_length() // _WORD_BITS), number == len(strings), bits)
    return slots


def unpack(entry: Entry, branches: Sequence[Branch | None], array: mmap, first: int) -> Entry:
    """Return a stored entry with its bit strings, which begin at slot `first` of the array.

    `branches` has each stored out-branch, or None for one that is not to be kept. A BIFT is stored
    with the action LOCAL.
    """
    strings = _strings(array, first)
    if entry.action is Action.LOCAL:
        own, own_bit = next(strings)
        masks = zip(branches, strings, strict=False)
        kept = tuple(branch._replace(bits=bits) for branch, (_, bits) in masks if branch)
        bift = Bift(_WORD_BITS * own.length, own.name, own_bit)
        return replace(entry, action=Action.FORWARD, branches=kept, bift=bift)
    found = []
    for slot, bits in strings:
        found.append(BitString(slot.name, bits))
        if slot.is_last:
            break
    return replace(entry, bit_strings=tuple(found))


def _slots(name: int, length: int, is_last: bool, bits: int) -> Iterator[bytes]:
    for first in range(0, length, layout.SLOT_WORDS):
        words = (bits >> _WORD_BITS * (first + i) & _WORD_MASK for i in range(layout.SLOT_WORDS))
        yield layout.BIT_SLOT.pack(name, length, is_last, b"".join(w.to_bytes(8) for w in words))


def _strings(array: mmap, index: int) -> Iterator[tuple[layout.BitSlot, int]]:
    """Yield each bit string from a slot on, with its first slot. The caller must stop reading."""

    def slot_at(index: int) -> layout.BitSlot:
        return layout.BitSlot(*layout.BIT_SLOT.unpack_from(array, index * layout.BIT_SLOT.size))

    while True:
        slot = slot_at(index)
        count = -(-slot.length // layout.SLOT_WORDS)
        words = b"".join(slot_at(index + i).words for i in range(count))
        yield slot, sum(int.from_bytes(words[i : i + 8]) << 8 * i for i in range(0, len(words), 8))
        index += count
