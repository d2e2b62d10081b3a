"""Gives a process the privileges that it needs to build a lab's network namespaces.

Root has them already. Any other user gets them by entering a new user namespace.
"""

import errno
import os
import re
from contextlib import closing
from pathlib import Path

import netns

from lsrd.errors import Failure
from lsrd.lab.namespace import Namespace
from lsrd.lab.syscalls import CLONE_NEWNET, CLONE_NEWUSER, unshare

_NEEDED = 1 << 12 | 1 << 13 | 1 << 21  # CAP_NET_ADMIN, CAP_NET_RAW, CAP_SYS_ADMIN

# Each sysctl that can forbid user namespaces: the value that does, and one that allows them.
_SWITCHES = {
    "kernel.apparmor_restrict_unprivileged_userns": (1, 0),
    "kernel.unprivileged_userns_clone": (0, 1),
    "user.max_user_namespaces": (0, 15000),
    "user.max_net_namespaces": (0, 15000),
}


def has_privilege() -> bool:
    """Tell whether this process can create, wire, enter and leave network namespaces."""
    effective = re.findall(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())[0]
    if os.geteuid() != 0 or int(effective, 16) & _NEEDED != _NEEDED:
        return False
    try:
        with closing(Namespace.current()) as home:
            home.enter()
    except PermissionError:
        return False
    return True


def gain_privilege() -> None:
    """Make this process root of a new user namespace, unless it already has the privileges.

    This cannot be undone, and the process leaves the machine's network for an empty one. It must
    have no other threads. Even a failure may change the process, so a caller that has a fallback
    should ask `preflight.lab_problem()` first.
    """
    if has_privilege():
        return
    maps = {"setgroups": "deny", "uid_map": f"0 {os.geteuid()} 1", "gid_map": f"0 {os.getegid()} 1"}
    fix = _user_namespace_advice()  # some of the sysctls read differently from inside
    try:
        unshare(CLONE_NEWUSER | CLONE_NEWNET)
        for name, text in maps.items():
            Path("/proc/self", name).write_text(text)
    except OSError as error:
        if error.errno == errno.EINVAL:
            fix = "the kernel lacks them, or this process has threads; run it as root"
        raise Failure(f"a lab needs root or a user namespace, and cannot have one: {fix}") from None
    if not has_privilege():
        raise Failure(f"a lab needs root or a user namespace, and this one has no rights: {fix}")


def join_user_namespace(pid: int) -> None:
    """Move this process into the user and network namespaces of `pid`, if its user one differs."""
    theirs = Path(f"/proc/{pid}/ns")
    if not (theirs / "user").samefile("/proc/self/ns/user"):
        with (theirs / "user").open() as user, (theirs / "net").open() as network:
            netns.setns(user, CLONE_NEWUSER)
            netns.setns(network, CLONE_NEWNET)


def _user_namespace_advice() -> str:
    """Return what forbids user namespaces on this machine, and how to allow them."""
    for name, (forbids, allows) in _SWITCHES.items():
        switch = Path("/proc/sys", *name.split("."))
        if os.access(switch, os.R_OK) and int(switch.read_text()) == forbids:
            return f"{name} is {forbids}; use sudo, or `sudo sysctl {name}={allows}`"
    return "this system forbids it; use sudo, or start the container with --privileged"
