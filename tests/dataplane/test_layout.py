"""Checks that Python lays the eBPF maps out as the compiled program's BTF says that C does."""

import ctypes
import json
import re
import subprocess
from importlib.resources import files
from ipaddress import ip_address, ip_network
from struct import calcsize

import pytest

from lsrd.dataplane import filters
from lsrd.dataplane.ebpf import layout
from lsrd.forwarding import bier, entry, local, mpls, plane, protection, resources
from lsrd.forwarding.entry import Flow, Label, Space
from tests.needs import tool

PYTHON_NAMES = {"h_dest": "destination", "h_source": "source", "h_proto": "ethertype"}


class Btf:
    def __init__(self):
        program = files("lsrd.dataplane.ebpf") / "forward.o"
        dump = subprocess.check_output([tool("bpftool"), "-j", "btf", "dump", "file", program])
        self.types = {each["id"]: each for each in json.loads(dump)["types"]}

    def target(self, reference):
        """Return the type that a member, variable or pointer refers to, without typedefs."""
        found = self.types[reference["type_id"]]
        return self.target(found) if found["kind"] in ("TYPEDEF", "CONST") else found

    def size(self, kind):
        if kind["kind"] == "ARRAY":
            return kind["nr_elems"] * self.size(self.target(kind))
        return kind["size"]

    def fields(self, kind, start=0):
        """Yield each name, offset and size. Inner structs are flattened, except addresses."""
        for member in kind["members"]:
            inner, offset = self.target(member), start + member["bits_offset"] // 8
            if inner["kind"] == "STRUCT" and inner["name"] != "address":
                yield from self.fields(inner, offset)
            else:
                yield PYTHON_NAMES.get(member["name"], member["name"]), offset, self.size(inner)

    def of_map(self, name, part):
        """Return the type of a map's key or value."""
        [variable] = (t for t in self.types.values() if (t["kind"], t["name"]) == ("VAR", name))
        [pointer] = (each for each in self.target(variable)["members"] if each["name"] == part)
        return self.target(self.target(pointer))


@pytest.fixture(scope="module")
def btf():
    return Btf()


def packed_fields(form, names):
    codes = re.findall(r"\d*[A-Za-z]", form.format)
    places = [
        (calcsize("=" + "".join(codes[:number])), calcsize(f"={code}"))
        for number, code in enumerate(codes)
        if not code.endswith("x")
    ]
    return [(name, *place) for name, place in zip(names, places, strict=True)]


@pytest.mark.parametrize(
    ("name", "form", "names"),
    [
        ("ports", layout.PORT, layout.StoredPort._fields),
        ("labels", layout.ENTRY, layout.StoredEntry._fields),
        ("flows", layout.ENTRY, layout.StoredEntry._fields),
        ("prefixes", layout.ENTRY, layout.StoredEntry._fields),
        ("branches", layout.BRANCH, layout.StoredBranch._fields),
        ("counters", layout.COUNTER, ("packets", "bytes")),
        ("numberings", layout.NUMBERING, ("next",)),
    ],
)
def test_a_maps_value_has_the_same_fields(btf, name, form, names):
    value = btf.of_map(name, "value")

    assert packed_fields(form, names) == list(btf.fields(value))
    assert form.size == value["size"]


def test_a_bit_slot_has_the_same_fields_and_takes_a_branchs_place(btf):
    [slot] = (each for each in btf.types.values() if each["name"] == "bit_slot")

    assert packed_fields(layout.BIT_SLOT, layout.BitSlot._fields) == list(btf.fields(slot))
    assert layout.BIT_SLOT.size == slot["size"] == layout.BRANCH.size


def test_the_shared_structure_has_the_same_fields(btf):
    value = btf.of_map("shared", "value")
    fields = {name: getattr(layout.Shared, name) for name, _ in layout.Shared._fields_}

    assert [(name, f.offset, f.size) for name, f in fields.items()] == list(btf.fields(value))
    assert ctypes.sizeof(layout.Shared) == value["size"]


def test_keys_have_their_parts_where_the_program_reads_them(btf):
    def parts(name, key):
        kind = btf.of_map(name, "key")
        assert len(key) == kind["size"]
        return {field: key[at : at + size] for field, at, size in btf.fields(kind)}

    source, group, prefix = ip_address("2001:db8::1"), ip_address("ff05::1"), ip_network("fd00::/8")

    flow = parts(*layout.tree_key(Flow(source, group)))
    assert flow == {"source": source.packed, "group": group.packed}
    for name, key in layout.tree_key(prefix), ("sources", layout.prefix_key(prefix)):
        assert parts(name, key) == {
            "length": layout.U32.pack(32 + 8),
            "is_ipv6": b"\1\0",
            "scope": b"\0\0",
            "address": prefix.network_address.packed,
        }
    name, key = layout.tree_key(Label(Space.MULTICAST, 16))
    words = btf.of_map(name, "key"), btf.of_map("ports", "key"), btf.of_map("sources", "value")
    assert {each["size"] for each in words} == {len(key), layout.U32.size}


def test_every_enum_and_constant_has_the_same_value(btf):
    enums = (each for each in btf.types.values() if each["kind"] == "ENUM")
    in_c = {value["name"]: value["val"] for enum in enums for value in enum["values"]}

    in_python = {name: value for name, value in vars(layout).items() if type(value) is int}
    assert 1 << in_python["PORT_SHIFT"] == in_python.pop("SERIALS")
    in_python |= {reason.name: number for number, reason in enumerate(layout.DROPS)}
    in_python |= {action.name: number for number, action in enumerate(layout.ACTIONS)}
    in_python |= {space.name: space.value for space in Space}
    names = "MAX_DEPTH MAX_FAN_OUT MAX_SETS X Y Z IPV4_NULL IPV6_NULL ROUTER_ALERT"
    in_python |= {name: getattr(entry, name) for name in (*names.split(), "ENTROPY_INDICATOR")}
    names = "SEQUENCE_NUMBERS BLOCK BLOCKS LATE_BLOCKS FINGERPRINTS FINGERPRINT_PRIME SAMPLE"
    in_python |= {name: getattr(protection, name) for name in names.split()}
    for name in "MEMORY", "SWITCH_TIME", "MAX_SKEW":
        in_python[f"{name}_MS"] = round(1000 * getattr(protection, name))
    in_python |= {
        "DROP_REASONS": len(layout.DROPS),
        "LOOPBACK_INDEX": local.LOCAL_PORT.index,
        "BIER_INDEX": bier.BIER_PORT.index,
        "HOST_MTU": local.HOST_MTU,
        "MAX_LISTENERS": local.MAX_LISTENERS,
        "OUR_MARK": filters.OUR_MARK,
        "MAX_BLOCKS": plane.MAX_BLOCKS,
        "EXPIRY_RATE": plane.EXPIRY_RATE,
        "EXPIRY_BURST": plane.EXPIRY_BURST,
        "MAX_STACK": mpls.MAX_STACK,
        "UNRESERVED_CLASS": resources.UNRESERVED,
        "MESSAGE_CLASS": resources.MESSAGES,
    }
    assert in_python == in_c
