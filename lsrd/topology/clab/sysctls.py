"""The kernel parameters that a node's `sysctls` sets in its network namespace."""

import re

from lsrd.topology.clab.yaml_value import YamlValue
from lsrd.topology.model import Sysctl

_NAME = re.compile(r"net([./][\w@+-]{1,64}){2,8}", re.ASCII)
_SWAP_SEPARATORS = str.maketrans("./", "/.")
_LONGEST_VALUE = 1024


def read_sysctl(name: str, value: YamlValue) -> Sysctl:
    """Raises ValueError with the reason if a lab cannot set it.

    As in sysctl.d(5), a name that starts `net/` is a path. In one that starts `net.`, a slash
    stands for a dot, as in `net.ipv4.conf.eth1/100.rp_filter`.
    """
    if not name.startswith(("net.", "net/")):
        raise ValueError("only those under net belong to a network namespace")
    if not _NAME.fullmatch(name):
        raise ValueError("this is not the name of a kernel parameter")
    if isinstance(value.data, dict | list | bool) or not 0 < len(value.text()) <= _LONGEST_VALUE:
        raise ValueError(f"its value must be a number, or up to {_LONGEST_VALUE:,} characters")
    path = name if name.startswith("net/") else name.translate(_SWAP_SEPARATORS)
    return Sysctl(path, value.text(), value.place)
