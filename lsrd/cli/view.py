"""`lsrd view` draws a network and its multicast trees in a web browser. With a
topology it replays a simulation, and without one it follows the lab that is up.
It prints the page's address, and serves the page on 127.0.0.1 until Ctrl-C.

examples:
  lsrd view
  lsrd view random:30 --mode cbt -o replay.html
"""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from lsrd.cli.arguments import number_between
from lsrd.cli.output import output_file, printable
from lsrd.cli.scenarios import add_events, add_topology, chosen_scenario, print_notes, setup_options
from lsrd.core.gc_tuning import tune_for_a_simulation
from lsrd.errors import BadInput

_FOR_A_REPLAY = "scenario", "mode", "rp", "metric", "members", "hosts", "out"


def configure(parser: ArgumentParser) -> None:
    add_topology(parser, required=False)
    add_events(parser)
    parser.add_argument(
        "--lab", metavar="LAB", help="the lab to follow (default: the only one that is up)"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "-o", "--out", type=Path, metavar="FILE", help="write the replay as one HTML file, and exit"
    )
    where.add_argument(
        "--port",
        type=number_between(0, 65535),
        default=0,
        metavar="N",
        help="the TCP port to serve on (default: any free one)",
    )


def run(args: Namespace) -> int:
    from lsrd.view.server import PageServer

    if args.topology and args.lab:
        raise BadInput("name a topology to simulate, or a --lab to follow, but not both")
    for name in () if args.topology else _FOR_A_REPLAY:
        if getattr(args, name) is not None:
            raise BadInput(f"--{name} is for a replay, so name a topology to simulate")
    for flag, is_given in ("--ipv6", args.ipv6), ("--name-sources", args.name_sources):
        if is_given and not args.topology:
            raise BadInput(f"{flag} is for a replay, so name a topology to simulate")
    if str(args.out) == "-":
        sys.stdout.buffer.write(_replay(args))
    elif args.out:
        with output_file(args.out) as file:
            assert file
            file.write(_replay(args))
    elif args.topology:
        with PageServer(args.port) as server:
            server.page = _replay(args)
            print(server.url, flush=True)
            server.serve_forever()
    else:
        _follow(args)
    return 0


def _replay(args: Namespace) -> bytes:
    """Simulate the topology, and return the HTML page that replays the run."""
    from lsrd.scenario.setup import set_up_run
    from lsrd.view.render import render_page
    from lsrd.view.replay import record_replay

    tune_for_a_simulation()
    topology, script = set_up_run(args.topology, chosen_scenario(args), **setup_options(args))
    topology.check_size_for("a replay")
    replay = record_replay(topology, script, args.seed)
    print_notes(replay.pop("notes"))
    return render_page(replay)


def _follow(args: Namespace) -> None:
    """Serve the page of a running lab, until the lab ends."""
    from lsrd.cli.lab.options import chosen_lab
    from lsrd.view.live import LabMonitor
    from lsrd.view.render import render_page
    from lsrd.view.server import PageServer

    lab = chosen_lab(args)
    with PageServer(args.port) as server:  # before this process enters the lab's namespaces
        watch = LabMonitor(lab)
        server.page, server.state = (
            render_page({"chart": watch.chart, "run": watch.run}),
            watch.state,
        )
        print(server.url, flush=True)
        watch.follow(then=server.shutdown)
        server.serve_forever()
    print(printable(f'the lab "{lab.name}" has ended'), file=sys.stderr)
