"""`lsrd ping`"""

from argparse import ArgumentParser, Namespace
from typing import Any

from lsrd.cli.arguments import address, duration, number_between
from lsrd.cli.output import print_json, print_table, printable
from lsrd.control.client import follow
from lsrd.errors import Failure

_REASONS = {
    "expected": "did not answer as an end of the LSP",
    "one-of-several": "may be the next hop of {upstream} that did not answer; no reply says which",
    "beyond-ttl": "was not asked, though {upstream} has a branch to it; raise --ttl",
    "downstream": "did not answer, though {upstream} has a branch to it",
    "answered-before": "answered {seconds_ago:g} s ago, and not now; if it has left, use --forget",
}
_HEALTHY = "egress", "switched", "switched-to-another-fec", "upstream-unknown"


def configure(parser: ArgumentParser) -> None:
    lsp = parser.add_argument_group("the LSP")
    lsp.add_argument(
        "target", nargs="?", metavar="PREFIX|SOURCE", help="a prefix, or an address that is in one"
    )
    lsp.add_argument("group", nargs="?", metavar="GROUP", help="the mLDP LSP of (SOURCE, GROUP)")
    lsp.add_argument(
        "--lsp-id", type=number_between(0, 2**32 - 1), metavar="N", help="the mLDP LSP with it"
    )
    lsp.add_argument("--opaque", metavar="HEX", help="the mLDP LSP with this opaque value")
    lsp.add_argument("--root", metavar="ADDRESS", help="its root, if that is another router")
    lsp.add_argument("--mp2mp", action="store_true", help="it is an MP2MP LSP")

    add = parser.add_argument
    add(
        "-c",
        "--count",
        type=number_between(1, 1000),
        metavar="N",
        help="requests to send (default: 3)",
    )
    add("-i", "--interval", type=duration, metavar="TIME", help="between two (default: 200ms)")
    add("-W", "--timeout", type=duration, metavar="TIME", help="for each reply (default: 1s)")
    add(
        "-s",
        "--size",
        type=number_between(0, 65000),
        metavar="BYTES",
        help="pad the IP packet to this",
    )
    add("--ttl", type=number_between(1, 255), metavar="N", help="of the label (default: 255)")
    add("--router-alert", action="store_true", help="ask for replies with that IP option")
    add("--trace", action="store_true", help="ask each hop in turn, to find where the LSP breaks")
    add("--json", action="store_true", help="print JSON")

    add = parser.add_argument_group("the leaves").add_argument
    add("--expect", type=address, action="append", metavar="ADDRESS", help="a leaf; may repeat")
    add("--forget", action="store_true", help="do not expect those that answered earlier pings")
    add("--responder", type=address, metavar="ADDRESS", help="only this router is to answer")
    add("--jitter", type=duration, metavar="TIME", help="each waits for a random part of this")
    parser.epilog = "The exit status is 0 only if each end of the LSP answers each request once."


def run(args: Namespace) -> int:
    words = vars(args) | {
        "responder": args.responder and str(args.responder),
        "expect": args.expect and list(map(str, args.expect)),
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
    if rows := list(map(_for_people, report["routers"])):
        print()
        print_table(rows)
        print()
    ends = {
        row["router"]
        for row in report["routers"]
        if any(each["result"] == "egress" for each in (row, *_judged_branches(row)))
    }
    counts = f"{report['sent']} sent, {len(ends)} {'end' if len(ends) == 1 else 'ends'} reached"
    verdict = report["problem"] or f"{counts}, {'sound' if report['ok'] else 'faulty'}"
    print(printable(f"{report['fec']}: {verdict}"))
    for row in report["routers"]:
        for each in _judged_branches(row):
            if each["result"] not in _HEALTHY:
                print(f"broken: {row['router']} says {each['result']} toward {each['router']}")
    if unlisted := report.get("unlisted"):
        print(f"{unlisted} more replies were not judged, for lack of room")
    for each in report["missing"]:
        print(f"lost: {each['router']} {_REASONS[each['reason']].format(**each)}")


def _judged_branches(row: Any) -> list[Any]:
    """The branches whose result is not the router's own. An older daemon gives them none."""
    return [each for each in row["downstream"] if each.get("result") not in (None, row["result"])]


def _for_people(row: Any) -> dict[str, object]:
    shown = {key: row[key] for key in ("router", "result")}
    if not row["hop"]:
        return shown | {key: row[key] for key in ("replies", "duplicates", "time_ms")}
    judged = _judged_branches(row)
    onward = [
        " ".join([each["router"], "label", *map(str, each["labels"])])
        + (f" ({each['result']})" if each in judged and each["result"] not in _HEALTHY else "")
        for each in row["downstream"]
    ]
    return {"hop": row["hop"], **shown, "time_ms": row["time_ms"], "downstream": onward}
