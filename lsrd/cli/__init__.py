"""The `lsrd` command. Each subcommand is a module here, imported only when it is the one to run.

A module gives `configure(parser)` and `run(args)`, which returns the exit status.
"""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from lsrd.cli.output import printable
from lsrd.core.gc_tuning import tune_for_a_command
from lsrd.errors import Failure

COMMANDS = {
    "demo": "build a small network, send real UDP through it, and show what happened",
    "run": "run the router of this network namespace",
    "check": "validate a config, a topology or a scenario",
    "show": "ask the router of this network namespace for a table",
    "debug": "follow one protocol's messages",
    "events": "follow the router's events: neighbours, labels, joins, prunes and grafts",
    "trace": "follow a stream back to its source, and say where it stops and why",
    "ping": "test a unicast or multipoint LSP, and say which of its ends answer",
    "reload": "apply the config file again",
    "reserve": "reserve a rate for a tree on one branch, change it, or release it",
    "stop": "stop the router of this network namespace",
    "cleanup": "remove what a daemon has left forwarding in this network namespace",
    "lab": "build a topology as network namespaces, and work in it",
    "node": "be one node of a containerlab topology, as a container's entry point",
    "sim": "run a scenario on any topology in virtual time",
    "compare": "put the modes side by side on any topologies",
    "reproduce": "run a paper's evaluation again, and say which of its claims hold",
    "view": "draw a running lab, or replay a simulation, in a browser",
    "verify": "check the protocols' invariants on random networks under random faults",
    "send": "send numbered test datagrams to a group",
    "listen": "receive them, and report loss, duplicates and delay",
    "decode": "print the packets of a pcap or pcapng file",
    "wireshark": "print the path of the Wireshark dissector, or install it",
    "doctor": "say what this machine can run, and how to fix the rest",
}

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    tune_for_a_command()
    args = _parser(words[0] if words else "").parse_args(words)
    try:
        status: int = args.run(args)
        sys.stdout.flush()
    except Failure as failure:
        print(*map(printable, str(failure).split("\n")), sep="\n", file=sys.stderr)
        return failure.exit_status
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # as in `lsrd show trees | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        print(f"lsrd {words[0]}: {error}", file=sys.stderr)
        return Failure.exit_status
    finally:
        if argv is None:
            gc.freeze()  # or the interpreter would look through everything as it ends
    return status


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lsrd", description="A multicast label-switching router for Linux."
    )
    if chosen == "--version":  # looking it up costs more than `lsrd show` takes in all
        from importlib.metadata import version

        parser.add_argument("--version", action="version", version=f"lsrd {version('lsrd')}")
    else:
        parser.add_argument("--version", action="store_true", help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:
            module = import_module(f"lsrd.cli.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser
