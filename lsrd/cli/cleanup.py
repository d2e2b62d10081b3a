"""`lsrd cleanup` removes the forwarding state that a daemon has left in the
kernel of this network namespace. Use it after a crash, or after `lsrd stop
--keep-forwarding`, if you will not start another daemon.

examples:
  sudo lsrd cleanup
"""

import asyncio
from argparse import Namespace

from lsrd.daemon.control import bind_control_socket
from lsrd.dataplane.choose import remove_stale_state
from lsrd.errors import Failure


def run(args: Namespace) -> int:
    with bind_control_socket():  # so that no daemon runs, or starts meanwhile
        try:
            was_any = asyncio.run(remove_stale_state())
        except PermissionError:
            raise Failure("removing what a daemon has left needs CAP_NET_ADMIN; use sudo") from None
    print("removed what a daemon had left" if was_any else "no daemon has left anything here")
    return 0
