"""Lets a separate command, such as `lsrd lab exec` or `lsrd view`, enter the nodes of a running
lab, as nsenter(1) would.

It gets each node's namespace from the lab's supervisor.
"""

import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from lsrd.control.client import peer_credentials
from lsrd.errors import Failure
from lsrd.lab import node_names, syscalls
from lsrd.lab.exec_pids import record_exec_pid
from lsrd.lab.files import LabFiles
from lsrd.lab.frr.programs import mount_frr_files
from lsrd.lab.namespace import Namespace
from lsrd.lab.privilege import join_user_namespace
from lsrd.lab.registry import LabRecord


class LabClient:
    """A connection to a running lab, through which this process can enter the lab's nodes.

    Creating it may move the process into the lab's user namespace for good, which the kernel allows
    only while the process has a single thread.
    """

    def __init__(self, record: LabRecord) -> None:
        self._record = record
        self.supervisor = record.connect()
        self._pid = peer_credentials(self.supervisor.connection).pid
        join_user_namespace(self._pid)

    @contextmanager
    def inside(self, node: str) -> Iterator[None]:
        """Run a block in a node's network namespace."""
        with closing(self._namespace(node)) as namespace, namespace.entered():
            yield

    def exec_in(self, node: str, command: Sequence[str]) -> NoReturn:
        """Replace this process with a command in a node."""
        self._namespace(node).enter()
        record_exec_pid(self._record.directory)
        with suppress(OSError):  # so that /sys/class/net is the node's; a container may forbid it
            syscalls.unshare_mounts()
            syscalls.mount("sysfs", "/sys", "sysfs")
        if (frr := LabFiles(self._record.directory).frr_of(node)).is_dir():
            mount_frr_files(frr)
            os.environ["VTYSH_HISTFILE"] = str(frr / "history")
        scripts = Path(sys.executable).parent  # where `lsrd` is, in a virtual environment
        environment = os.environ | {
            "PATH": f"{os.environ.get('PATH', os.defpath)}:{scripts}:/usr/sbin:/sbin",
            "LSRD_LAB_DIR": str(self._record.directory.parent),
            "LSRD_LAB": self._record.name,
            node_names.VARIABLE: str(LabFiles(self._record.directory).nodes),
        }
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # or the command would inherit SIG_IGN
        try:
            os.execvpe(command[0], list(command), environment)
        except OSError as error:
            raise Failure(f'cannot run "{command[0]}" in {node}: {error.strerror}') from None

    def _namespace(self, node: str) -> Namespace:
        theirs = self.supervisor.call("namespace", node=node)
        return Namespace(os.open(f"/proc/{self._pid}/fd/{theirs}", os.O_RDONLY))
