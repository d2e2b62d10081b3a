"""Implements the `lsrd` command line: `main` parses the arguments and runs one command.

Each command is a module here, which is imported only if it is the one to run. The module's
docstring is its `--help` text, with examples. Its `run(args)` returns the exit status, and its
`configure(parser)`, if it has one, adds its arguments.

The modules that are not commands hold what commands share: `arguments.py`, `output.py`,
`block_yaml.py`, `scenarios.py` and `sweeps.py`. The commands of `lsrd lab` are in `lab/`.
"""

import argparse
import gc
import os
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module

from lsrd.cli.output import printable
from lsrd.core.gc_tuning import tune_for_a_command
from lsrd.errors import Failure

COMMANDS = {
    "demo": "build a small network, send real UDP through it, and explain what happened",
    "run": "run the router daemon in this network namespace",
    "check": "validate a config, a topology or a scenario",
    "show": "print the router's status, or one of its tables",
    "debug": "print one protocol's messages as the router sends and receives them",
    "events": "follow the router's events: neighbours, labels, joins, prunes and grafts",
    "trace": "follow a stream back to its source, and say where it stops and why",
    "ping": "test a unicast or multipoint LSP, and say which of its ends answer",
    "reload": "make the router read its config file again",
    "reserve": "reserve bandwidth for a tree on one interface, change it, or release it",
    "stop": "stop the router daemon in this network namespace",
    "cleanup": "remove the forwarding state that a daemon has left in the kernel",
    "lab": "build a topology as network namespaces, and work in it",
    "node": "set up one node of a containerlab topology, as a container's entry point",
    "sim": "simulate a scenario on any topology, in virtual time",
    "compare": "measure the multicast modes side by side, in simulation",
    "reproduce": "run a paper's evaluation again, and say which of its claims hold",
    "view": "draw a running lab, or replay a simulation, in a browser",
    "verify": "check the protocols' invariants on random networks under random faults",
    "send": "send numbered test datagrams to a group",
    "listen": "join a group, and report the loss, duplicates and delay of test datagrams",
    "decode": "print the packets of a pcap or pcapng file",
    "wireshark": "print the path of the Wireshark dissector, or install it",
    "doctor": "say what this machine can run, and how to fix the rest",
    "completion": "print the script that turns on tab completion in a shell",
}

_DESCRIPTION = """A multicast label-switching router for Linux. Each command has its own --help.

examples:
  lsrd demo
  lsrd lab up containerlab/mesh.clab.yml
  lsrd lab exec r1 lsrd show neighbors
"""

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, print any failure, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    tune_for_a_command()
    if "_ARGCOMPLETE" in os.environ:  # a shell is asking for completions
        import_module("lsrd.cli.completion").complete(build_parser)
    try:
        args = build_parser(words).parse_args(words)  # fails if a mode cannot be loaded
        if sys.platform != "linux" and words[0] == "lab" and words[1] != "plan":
            raise Failure("labs are made of Linux's network namespaces; use `lsrd sim` here")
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
            gc.freeze()  # spares the interpreter a full garbage collection at exit
    return status


def build_parser(words: Sequence[str]) -> argparse.ArgumentParser:
    """Return a parser for these words. Only the command that they name gets its arguments."""
    parser = argparse.ArgumentParser(prog="lsrd", description=_DESCRIPTION)
    if words and words[0] == "--version":  # the look-up takes longer than all of `lsrd show`
        from importlib.metadata import version

        parser.add_argument("--version", action="version", version=f"lsrd {version('lsrd')}")
    else:
        parser.add_argument("--version", action="store_true", help="show the version and exit")
    _add_commands(parser, __name__, COMMANDS, words)
    return parser


def _add_commands(
    parser: argparse.ArgumentParser, package: str, known: Mapping[str, str], words: Sequence[str]
) -> None:
    """List a package's commands, and configure the one that the first word names."""
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    commands = {name: choices.add_parser(name, help=summary) for name, summary in known.items()}
    if not words or words[0].startswith("-"):
        return
    if (name := words[0]) not in known:
        parser.error(f'there is no command "{printable(name)}"; {_hint(parser.prog, name, known)}')
    module, command = import_module(f"{package}.{name}"), commands[name]
    command.description, command.formatter_class = module.__doc__, parser.formatter_class
    if hasattr(module, "configure"):
        module.configure(command)
    if hasattr(module, "COMMANDS"):
        _add_commands(command, module.__name__, module.COMMANDS, words[1:])
    else:
        command.set_defaults(run=module.run)


def _hint(prog: str, word: str, known: Mapping[str, str]) -> str:
    """Return advice for an unknown command, which may belong at the other level of `lsrd lab`."""
    from lsrd.cli import lab
    from lsrd.core.section import closest_match

    for other, commands in ("lsrd lab", lab.COMMANDS), ("lsrd", COMMANDS):
        if word in commands:
            return f'did you mean "{other} {word}"?'
    near = closest_match(word, known)
    return f'did you mean "{near}"?' if near else f"`{prog} --help` lists the commands"
