"""`lsrd run` starts the router daemon for this network namespace. The daemon
stays in the foreground, and logs to stderr.

examples:
  sudo lsrd run --config r1.yml
"""

import signal
from argparse import ArgumentParser, Namespace
from pathlib import Path


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, required=True, metavar="FILE", help="the router's YAML config"
    )


def run(args: Namespace) -> int:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # until the daemon has a handler
    from lsrd.daemon.run import run_daemon  # --help need not wait for Scapy

    return run_daemon(args.config)
