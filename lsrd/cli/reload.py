"""`lsrd reload` makes the router of this network namespace read its config file
again. SIGHUP does the same. A config with an error changes nothing.

examples:
  sudo lsrd reload
  lsrd lab exec r1 lsrd reload
"""

from argparse import Namespace

from lsrd.control.client import await_result


def run(args: Namespace) -> int:
    print(f"reloaded {await_result('reload', acknowledge=True)}")
    return 0
