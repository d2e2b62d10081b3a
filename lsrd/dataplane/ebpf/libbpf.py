"""Loads the compiled eBPF program and accesses its maps, by calling libbpf through ctypes."""

import ctypes
import errno
import mmap
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from ctypes import c_char_p, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from struct import Struct
from typing import Any, NamedTuple

from lsrd.dataplane.ebpf import layout
from lsrd.errors import Failure

_SIGNATURES = {
    "libbpf_set_print": (c_void_p, c_void_p),
    "bpf_object__open_mem": (c_void_p, c_char_p, c_size_t, c_void_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_object__find_map_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__find_program_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_program__set_log_buf": (c_int, c_void_p, c_char_p, c_size_t),
    "bpf_program__fd": (c_int, c_void_p),
    "bpf_map__fd": (c_int, c_void_p),
    "bpf_map__initial_value": (ctypes.POINTER(c_uint32), c_void_p, c_void_p),
    "bpf_map__set_max_entries": (c_int, c_void_p, c_uint32),
    "bpf_map__reuse_fd": (c_int, c_void_p, c_int),
    "bpf_prog_test_run_opts": (c_int, c_int, c_char_p),
    "bpf_map_update_elem": (c_int, c_int, c_char_p, c_char_p, c_uint64),
    "bpf_map_delete_elem": (c_int, c_int, c_char_p),
    "bpf_map_lookup_elem": (c_int, c_int, c_char_p, c_char_p),
    "bpf_map_get_next_key": (c_int, c_int, c_char_p, c_char_p),
    "bpf_map_get_fd_by_id": (c_int, c_uint32),
    "bpf_prog_get_fd_by_id": (c_int, c_uint32),
    "bpf_prog_query": (c_int, c_int, c_int, c_uint32, c_void_p, c_void_p, c_void_p),
    "bpf_link_create": (c_int, c_int, c_int, c_int, c_char_p),
    "bpf_obj_get_info_by_fd": (c_int, c_int, c_char_p, c_void_p),
}
# The beginnings of bpf_prog_info and bpf_map_info, in linux/bpf.h.
_PROGRAM_INFO = Struct("=4xI44xIQ")  # id, nr_map_ids, map_ids
_MAP_INFO = Struct("=8xIII4x16s")  # key_size, value_size, max_entries, name
_PROGRAM_NAME = Struct("=64x16s")
_LINK_OPTIONS = Struct("NI4x")  # the beginning of libbpf's bpf_link_create_opts: sz, flags
_RUN_OPTIONS = Struct("NP8xI28xI4x")  # of its bpf_test_run_opts: sz, data_in, data_size_in, retval
_NO_EXIST = 1
_TCX_INGRESS, _BEFORE = 46, 1 << 3
_MAX_MAPS = _MAX_TCX_PROGRAMS = 64
_LOG_BYTES = 1 << 20
_WRONG_BUILD = "the compiled eBPF program is not this version's; install lsrd again"


@cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libbpf.so.1", use_errno=True)
    except OSError:
        raise Failure("libbpf 1 is not installed; install the package libbpf1, or libbpf") from None
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    library.libbpf_set_print(None)
    return library


class Program(NamedTuple):
    """A program that is loaded in the kernel."""

    fd: int
    id: int
    """The kernel's id, by which another process can find the program."""


class Map:
    """A BPF map. It does not own its descriptor, and does nothing once that has been closed."""

    def __init__(self, fd: int) -> None:
        self._lib = _library()
        self.fd = fd
        self._key_size, self.value_size, self._entries, name = _info(fd, _MAP_INFO)
        self.name: str = name.rstrip(b"\0").decode()

    def put(self, key: bytes, value: bytes, flags: int = 0) -> None:
        assert (len(key), len(value)) == (self._key_size, self.value_size), _WRONG_BUILD
        if self.fd >= 0:
            _check(self._lib.bpf_map_update_elem(self.fd, key, value, flags))

    def add(self, key: bytes, value: bytes) -> None:
        """Like `put`, but raise FileExistsError in place of replacing a value."""
        self.put(key, value, _NO_EXIST)

    def get(self, key: bytes) -> bytes | None:
        value = ctypes.create_string_buffer(self.value_size)
        return None if self._lib.bpf_map_lookup_elem(self.fd, key, value) else value.raw

    def delete(self, key: bytes) -> None:
        self._lib.bpf_map_delete_elem(self.fd, key)

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        key, value = map(ctypes.create_string_buffer, (self._key_size, self.value_size))
        before = None
        while not self._lib.bpf_map_get_next_key(self.fd, before, key):
            before = key.raw
            if not self._lib.bpf_map_lookup_elem(self.fd, key, value):
                yield before, value.raw

    def memory(self, item_size: int) -> mmap.mmap:
        """Map an array into memory that the program and Python share."""
        if self.value_size != item_size or item_size % 8:  # the kernel rounds each up to 8 bytes
            raise Failure(_WRONG_BUILD)
        return mmap.mmap(self.fd, item_size * self._entries)


@contextmanager
def maps_of(program_id: int) -> Iterator[dict[str, Map]]:
    """Open the maps of a program that another process loaded, by name. This needs CAP_SYS_ADMIN."""
    library, ids = _library(), (c_uint32 * _MAX_MAPS)()
    opened = [_check(library.bpf_prog_get_fd_by_id(program_id))]
    try:
        _, count, _ = _info(opened[0], _PROGRAM_INFO, 0, _MAX_MAPS, ctypes.addressof(ids))
        opened.extend(_check(library.bpf_map_get_fd_by_id(each)) for each in ids[:count])
        yield {each.name: each for each in map(Map, opened[1:])}
    finally:
        for fd in opened:
            os.close(fd)


def tcx_programs(index: int) -> list[int]:
    """Return the ids of an interface's ingress tcx programs in order. Before 6.6 there are none."""
    ids, count = (c_uint32 * _MAX_TCX_PROGRAMS)(), c_uint32(_MAX_TCX_PROGRAMS)
    failed = _library().bpf_prog_query(index, _TCX_INGRESS, 0, None, ids, ctypes.byref(count))
    return [] if failed else ids[: count.value]


def link_tcx_first(program: Program, index: int) -> int:
    """Run a program before an interface's other ones, until the returned descriptor is closed."""
    options = _LINK_OPTIONS.pack(_LINK_OPTIONS.size, _BEFORE)
    return _check(_library().bpf_link_create(program.fd, index, _TCX_INGRESS, options))


def program_name(program_id: int) -> str:
    """Return the name of any loaded program. This needs CAP_SYS_ADMIN."""
    fd = _check(_library().bpf_prog_get_fd_by_id(program_id))
    try:
        return str(_info(fd, _PROGRAM_NAME)[0].rstrip(b"\0").decode())
    finally:
        os.close(fd)


class BpfObject:
    """The programs and maps of `forward.o`, loaded into the kernel but attached to nothing."""

    def __init__(self, sizes: Mapping[str, int], inherited: Iterable[Map] = ()) -> None:
        """The `inherited` maps of another program are used in place of new ones."""
        self._lib = _library()
        self._maps: dict[str, Map] = {}
        try:
            code = Path(__file__).with_name("forward.o").read_bytes()
        except FileNotFoundError:
            raise Failure("the eBPF program is not built; install lsrd with pip") from None
        self._object = self._lib.bpf_object__open_mem(code, len(code), None)
        if not self._object:
            raise Failure(f"libbpf cannot read the program: {os.strerror(ctypes.get_errno())}")
        try:
            self._load(sizes, inherited)
        except Failure:
            self.close()
            raise

    def close(self) -> None:
        """Close the descriptors. The kernel keeps whatever is attached or mapped."""
        self._lib.bpf_object__close(self._object)
        self._object = None
        for each in self._maps.values():
            each.fd = -1

    def program(self, name: str) -> Program:
        fd = self._lib.bpf_program__fd(self._program(name))
        return Program(fd, _info(fd, _PROGRAM_INFO)[0])

    def run(self, name: str, frame: bytes) -> int:
        """Run a program once on a frame, and return its result. Once closed, return 0."""
        if not self._object:
            return 0
        data = ctypes.create_string_buffer(frame)
        asked = _RUN_OPTIONS.pack(_RUN_OPTIONS.size, ctypes.addressof(data), len(frame), 0)
        options = ctypes.create_string_buffer(asked, _RUN_OPTIONS.size)
        fd = self._lib.bpf_program__fd(self._program(name))
        _check(self._lib.bpf_prog_test_run_opts(fd, options))
        return int(_RUN_OPTIONS.unpack(options.raw)[-1])

    def __getitem__(self, name: str) -> Map:
        if name not in self._maps:
            self._maps[name] = Map(self._lib.bpf_map__fd(self._map(name)))
        return self._maps[name]

    def _load(self, sizes: Mapping[str, int], inherited: Iterable[Map]) -> None:
        size = c_size_t()
        version = self._lib.bpf_map__initial_value(self._map(".rodata"), ctypes.byref(size))
        if version[0] != layout.VERSION:
            raise Failure(_WRONG_BUILD)
        for name, entries in sizes.items():
            self._lib.bpf_map__set_max_entries(self._map(name), entries)
        for each in inherited:
            self._lib.bpf_map__reuse_fd(self._map(each.name), each.fd)
        log = ctypes.create_string_buffer(_LOG_BYTES)
        self._lib.bpf_program__set_log_buf(self._program("lsrd_forward"), log, _LOG_BYTES)
        code = -self._lib.bpf_object__load(self._object)
        if code == errno.EPERM:
            raise Failure("it needs root, outside any user namespace; use sudo")
        if code:
            verdict = "; ".join(log.value.decode(errors="replace").splitlines()[-2:])
            cause = verdict or os.strerror(code)
            raise Failure(f"the kernel refuses the program ({cause}); it needs Linux 6.1 or later")

    def _map(self, name: str) -> int:
        if not (found := self._lib.bpf_object__find_map_by_name(self._object, name.encode())):
            raise Failure(_WRONG_BUILD)
        return int(found)

    def _program(self, name: str) -> int:
        return int(self._lib.bpf_object__find_program_by_name(self._object, name.encode()))


def _info(fd: int, form: Struct, *asked: int) -> tuple[Any, ...]:
    """Return the fields of the kernel's information about a program or a map."""
    info = ctypes.create_string_buffer(form.pack(*asked) if asked else b"", form.size)
    _check(_library().bpf_obj_get_info_by_fd(fd, info, ctypes.byref(c_uint32(form.size))))
    return form.unpack(info.raw)


def _check(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result
