"""`lsrd completion` prints a script that turns on tab completion in a shell.
The shell then completes commands, options, modes, tables, and the nodes of a
running lab. Put the example for your shell into its startup file.

examples:
  eval "$(lsrd completion bash)"
  eval "$(lsrd completion zsh)"
  lsrd completion fish | source
"""

import os
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

from argcomplete.completers import FilesCompleter
from argcomplete.finders import CompletionFinder
from argcomplete.lexers import split_line
from argcomplete.shell_integration import shellcode

from lsrd.errors import Failure
from lsrd.lab.node_names import read_node_names


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("shell", choices=["bash", "zsh", "fish"], help="the shell that you use")


def run(args: Namespace) -> int:
    print(shellcode(["lsrd"], shell=args.shell))
    return 0


def complete(build_parser: Callable[[Sequence[str]], ArgumentParser]) -> None:
    """Answer a shell's request for completions, which argcomplete reads from the environment.

    This ends the process.
    """
    typed = split_line(os.environ["COMP_LINE"], int(os.environ["COMP_POINT"]))[3]
    parser = build_parser(typed[int(os.environ["_ARGCOMPLETE"]) :])
    values: Any = _values
    CompletionFinder()(parser, always_complete_options=False, default_completer=values)


def _values(prefix: str, action: Action, parsed_args: Namespace, **_: object) -> Iterable[str]:
    """Return the values that an argument can take. Its metavar says which kind it is."""
    with suppress(Failure):  # such as when no lab is up
        match str(action.metavar).strip("[]"):
            case "MODE":
                from lsrd.trees.mode import mode_choices

                return list(mode_choices())
            case "PROTOCOL":
                from lsrd.router.protocols import protocol_types

                return ["all", *(kind.name for kind in protocol_types())]
            case "TABLE":
                from lsrd.scenario.tables import table_names

                return ["status", "config", *table_names()]
            case "LAB":
                from lsrd.lab import registry

                return [record.name for record in registry.records()]
            case "NODE" | "A" | "B" if "lab" in parsed_args:
                from lsrd.cli.lab.options import chosen_lab
                from lsrd.lab.files import LabFiles

                return list(read_node_names(LabFiles(chosen_lab(parsed_args).directory).nodes))
            case "SOURCE" | "ADDRESS" | "PREFIX|SOURCE":
                return list(read_node_names())
            case "FILE" | "DIR" | "TOPOLOGY" | "SCENARIO" | "CAPTURE":
                return list(FilesCompleter()(prefix))
    return []
