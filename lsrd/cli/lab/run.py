"""`lsrd lab run` plays a scenario of joins, streams and failures with real
packets, and reports what each member received. With a topology it builds a lab
of its own, and removes it afterward. With only a scenario it uses the lab that
is up. Without a scenario, one host sends a short stream to some of the others.

examples:
  lsrd lab run containerlab/mesh.clab.yml --mode ssm
  lsrd lab run containerlab/mesh-faults.yml
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from lsrd.cli.lab.options import (
    add_dataplane,
    add_delays,
    add_lab,
    add_routing,
    chosen_lab,
    config_defaults,
)
from lsrd.cli.scenarios import (
    add_scenario,
    add_topology,
    chosen_scenario,
    print_notes,
    print_result,
    setup_options,
)
from lsrd.config.document import parse_document, read_text
from lsrd.errors import BadInput

_FIXED_WHEN_BUILT = "routing", "bfd", "delays", "batching", "rp", "metric"


def configure(parser: ArgumentParser) -> None:
    add_topology(parser, required=False)
    add_scenario(parser)
    add_dataplane(parser)
    add_routing(parser)
    add_delays(parser)
    add_lab(parser)


def run(args: Namespace) -> int:
    from lsrd.scenario.tidy import make_folder, write_tables

    topology, scenario = args.topology, chosen_scenario(args)
    if args.csv:
        make_folder(args.csv)
    if topology and not scenario and _is_a_scenario(topology):
        scenario, topology = Path(topology), None
    if topology:
        result = _in_a_new_lab(topology, scenario, args)
    elif not scenario:
        raise BadInput("name a topology to build, or a scenario for the lab that is up")
    elif args.mode or args.dataplane or args.members is not None or args.hosts is not None:
        raise BadInput("--mode, --members, --hosts and --dataplane need a topology to build")
    elif args.ipv6:
        raise BadInput("--ipv6 needs a topology to build; give the events an IPv6 group instead")
    elif given := [name for name in _FIXED_WHEN_BUILT if getattr(args, name)]:
        raise BadInput(f"--{given[0]} needs a topology to build; a lab that is up keeps its own")
    else:
        request: dict[str, Any] = {"name": str(scenario), "text": read_text(scenario)}
        # Defaults are left out, since the lab may be of an older release.
        request |= {"seed": args.seed} if args.seed != 1 else {}
        request |= {"name_sources": True} if args.name_sources else {}
        result = chosen_lab(args).connect().call("play", **request)
    if args.csv:
        write_tables(result, args.csv)
    print_result(result, args.json)
    return 0


def _is_a_scenario(source: str) -> bool:
    """Tell whether the only file given is a scenario, and not a topology."""
    from lsrd.topology.read import names_a_topology

    if names_a_topology(source):
        return False
    data = parse_document(read_text(Path(source)), source).data
    return isinstance(data, dict) and "topology" not in data


def _in_a_new_lab(source: str, scenario: Path | None, args: Namespace) -> dict[str, Any]:
    """Build a lab, play the scenario in it, remove the lab, and return the result."""
    from lsrd.lab.lab import Lab
    from lsrd.lab.live_network import check_workload, play_live
    from lsrd.lab.privilege import gain_privilege
    from lsrd.scenario.player import with_options
    from lsrd.scenario.setup import set_up_run
    from lsrd.topology.ospf import with_routing
    from lsrd.topology.plan import Plan

    topology, script = set_up_run(source, scenario, **setup_options(args))
    topology.check_size_for("a lab")
    check_workload(script)
    lab = Lab(
        Plan(with_routing(topology, args.routing, args.bfd)),
        config_defaults(args),
        delays=args.delays,
    )
    gain_privilege()
    with lab:
        lab.wait_ready()
        print_notes(lab.warnings())
        return with_options(play_live(script, lab), **setup_options(args))
