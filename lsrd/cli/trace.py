"""`lsrd trace` follows a multicast stream hop by hop, from this router back to
the source, and reports where the stream stops and why. Run it on the router of
the host that receives nothing, while the source is sending. A protected stream
is traced along each of its trees.

examples:
  lsrd trace 10.1.1.2 239.1.1.1
  lsrd lab exec r6 lsrd trace src 239.1.1.1
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from lsrd.cli.arguments import address, duration
from lsrd.cli.output import print_json, print_table, printable
from lsrd.control.client import await_result
from lsrd.lab.node_names import resolve


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", help="the sender's address or, inside a lab, its name")
    add("group", type=address, metavar="GROUP", help="the multicast group, or 255.255.255.255")
    add(
        "--interval",
        type=duration,
        default=1.0,
        metavar="TIME",
        help="how long to count packets; a slow stream needs longer (default: 1s)",
    )
    add("--json", action="store_true", help="print JSON")


def run(args: Namespace) -> int:
    stream = {"source": str(resolve(args.source, args.group)), "group": str(args.group)}
    (print_json if args.json else print_trace)(
        await_result("trace", interval=args.interval, **stream)
    )
    return 0


def print_trace(trace: Any) -> None:
    """Print the trace of each of a stream's trees, and then how the stream is protected."""
    stream = f"({trace['source']}, {trace['group']})"
    for tree in trace.get("trees", ()):
        name = f"{'old ' * tree['old']}{tree['colour']} tree"
        print(f"The {name}:")
        _print_tree(tree, f"The {name}")
        print()
    if "trees" in trace:
        print(_fate(trace, stream))
    else:
        _print_tree(trace, stream)
    if "protection" in trace:
        _print_protection(trace["protection"], trace.get("trees", ()))


def _fate(trace: Any, subject: str) -> str:
    return f"{subject} {'reaches' if trace['arrives'] else 'does not reach'} this router"


def _print_protection(state: Any, trees: Any) -> None:
    """Print the router's own view, unless the trace has seen a failure that this lacks so far."""
    working = any(tree["arrives"] for tree in trees)
    broken = [each["colour"] for each in trees if working and not (each["arrives"] or each["old"])]
    problem = state["problem"] or (broken and f"the {broken[0]} tree carries no data")
    verdict = f"not fully protected: {problem}" if problem else "protected"
    print(printable(f"{state['protection']}: {verdict}"))
    if state["in_use"]:
        print(f"When the trace began, the latest packet had come by the {state['in_use']} tree")


def _print_tree(trace: Any, subject: str) -> None:
    """Print a tree's hops as a table, and then each finding as a sentence."""
    rows = {hop["hop"]: hop | {"cause": []} for hop in trace["hops"]}
    for each in trace["findings"]:
        silent = {"hop": each["hop"], "router": each["router"], "cause": []}
        rows.setdefault(each["hop"], silent)["cause"].append(each["cause"])
    print_table(list(rows.values()))
    print()
    print(_fate(trace, subject))
    for each in trace["findings"]:
        router = each["router"] or "the next hop"
        print(printable(f"hop {each['hop']}, {each['cause']}: {router} {each['text']}"))
        if "reason" in each:
            print(printable(f"  {each['reason']}"))
        if "sent" in each:
            _print_exchange(each["sent"], each["received"])
    for each in trace.get("losses", ()):  # an older daemon lists none
        counts = f"{each['received']} of the {each['sent']} packets that the hop above took"
        print(f"hop {each['hop']}, partial loss: {each['router']} got only {counts}")


def _print_exchange(sent: Any, received: Any) -> None:
    """Print what a router has sent to, and received from, a next hop that did not answer."""
    how = "plain IP" if sent["label"] is None else f"label {sent['label']}"
    join = f"a Join that asks for {how}" if sent["join"] else "no Join"
    hellos = "PIM Hellos" if received["hello"] else "no Hello"
    print(f"  sent to it:        {join}")
    print(f"  received from it:  {hellos}, and {received['packets']} packets of the stream")
