"""`lsrd ping` sends MPLS echo requests down a label-switched path (LSP), from
the router of this network namespace, and reports which ends of the LSP answer.
It exits 0 only if each end answers each request once. Inside a lab, a node's
name works in place of any address.

examples:
  lsrd ping 10.255.0.3
  lsrd ping 10.1.1.2 232.9.0.1 --trace
  lsrd lab exec r1 lsrd ping r3
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from lsrd.cli.arguments import duration, number_between
from lsrd.cli.output import print_json, print_table, printable
from lsrd.control.client import follow
from lsrd.errors import Failure
from lsrd.lab.node_names import resolve

_REASONS = {
    "expected": "did not answer as an end of the LSP",
    "one-of-several": "may be the next hop of {upstream} that did not answer; no reply says which",
    "beyond-ttl": "was not asked, though {upstream} has a branch to it; raise --ttl",
    "downstream": "did not answer, though {upstream} has a branch to it",
    "answered-before": "answered {seconds_ago:g} s ago, and not now; if it has left, use --forget",
}
_HEALTHY = "egress", "switched", "switched-to-another-fec", "upstream-unknown"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("which LSP to test").add_argument
    add(
        "target",
        nargs="?",
        metavar="PREFIX|SOURCE",
        help="a prefix or an address in it, for a unicast LSP; with GROUP, a stream's source",
    )
    add("group", nargs="?", metavar="GROUP", help="test the mLDP LSP that carries (SOURCE, GROUP)")
    add(
        "--lsp-id", type=number_between(0, 2**32 - 1), metavar="N", help="the mLDP LSP with this id"
    )
    add("--opaque", metavar="HEX", help="the mLDP LSP with this opaque value")
    add("--root", metavar="ADDRESS", help="the mLDP LSP's root, if that is another router")
    add("--mp2mp", action="store_true", help="the LSP is multipoint-to-multipoint")

    add = parser.add_argument
    add(
        "-c",
        "--count",
        type=number_between(1, 1000),
        metavar="N",
        help="send N requests (default: 3)",
    )
    add("-i", "--interval", type=duration, metavar="TIME", help="between requests (default: 200ms)")
    add("-W", "--timeout", type=duration, metavar="TIME", help="for each reply (default: 1s)")
    add(
        "-s",
        "--size",
        type=number_between(0, 65000),
        metavar="BYTES",
        help="pad the IP packet to this size",
    )
    add("--ttl", type=number_between(1, 255), metavar="N", help="the label's TTL (default: 255)")
    add("--router-alert", action="store_true", help="ask for replies with the Router Alert option")
    add("--trace", action="store_true", help="ask each hop in turn, to find where the LSP breaks")
    add("--json", action="store_true", help="print JSON")

    add = parser.add_argument_group("which leaves of a multipoint LSP answer").add_argument
    add("--expect", action="append", metavar="ADDRESS", help="a leaf that must answer; repeatable")
    add("--forget", action="store_true", help="do not expect leaves that answered earlier pings")
    add("--responder", metavar="ADDRESS", help="ask only this router to answer")
    add("--jitter", type=duration, metavar="TIME", help="spread the replies over this time")


def run(args: Namespace) -> int:
    is_prefix = not args.target or "/" in args.target
    words = vars(args) | {
        "target": args.target if is_prefix else str(resolve(args.target, args.group)),
        "root": args.root and str(resolve(args.root)),
        "responder": args.responder and str(resolve(args.responder)),
        "expect": args.expect and [str(resolve(each)) for each in args.expect],
    }
    asked = {
        key.replace("_", "-"): value
        for key, value in words.items()
        if value is not None and key not in ("run", "version", "json")
    }
    for answer in filter(None, follow("ping", **asked)):
        if "routers" in answer:
            (print_json if args.json else _print_report)(answer)
            return 0 if answer["ok"] else Failure.exit_status
        if not args.json:
            _print_reply(answer)
    raise Failure("the daemon closed the connection before the ping had ended")


def _print_reply(reply: Any) -> None:
    which = f"hop {reply['hop']}" if reply["hop"] else f"request {reply['sequence']}"
    words = f"{reply['result']} from {reply['router']} in {reply['time_ms']:.1f} ms"
    print(f"{which}: {words}{', again' * reply['duplicate']}", flush=True)


def _print_report(report: Any) -> None:
    if rows := list(map(_readable_row, report["routers"])):
        print()
        print_table(rows)
        print()
    ends = {
        row["router"]
        for row in report["routers"]
        if any(each["result"] == "egress" for each in (row, *_differing_branches(row)))
    }
    counts = f"{report['sent']} sent, {len(ends)} {'end' if len(ends) == 1 else 'ends'} reached"
    verdict = report["problem"] or f"{counts}, {'sound' if report['ok'] else 'faulty'}"
    print(printable(f"{report['fec']}: {verdict}"))
    for row in report["routers"]:
        for each in _differing_branches(row):
            if each["result"] not in _HEALTHY:
                print(f"broken: {row['router']} says {each['result']} toward {each['router']}")
    if unlisted := report.get("unlisted"):
        print(f"{unlisted} more replies were not judged, for lack of room")
    for each in report["missing"]:
        print(f"lost: {each['router']} {_REASONS[each['reason']].format(**each)}")


def _differing_branches(row: Any) -> list[Any]:
    """Return the branches whose result differs from their router's.

    An older daemon gives no result for a branch, and such a branch is left out.
    """
    return [each for each in row["downstream"] if each.get("result") not in (None, row["result"])]


def _readable_row(row: Any) -> dict[str, object]:
    """Return the columns of one router's row in the printed report."""
    shown = {key: row[key] for key in ("router", "result")}
    if not row["hop"]:
        return shown | {key: row[key] for key in ("replies", "duplicates", "time_ms")}
    judged = _differing_branches(row)
    onward = [
        " ".join([each["router"], "label", *map(str, each["labels"])])
        + (f" ({each['result']})" if each in judged and each["result"] not in _HEALTHY else "")
        for each in row["downstream"]
    ]
    return {"hop": row["hop"], **shown, "time_ms": row["time_ms"], "downstream": onward}
