"""`lsrd decode` prints the packets of a capture file, one on each line. It
knows lsrd's own message formats, and needs no Wireshark.

examples:
  lsrd decode lab.pcapng
  lsrd lab capture r1 r2 -w - | lsrd decode - --detail
"""

import json
import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator

from lsrd.captures.reader import BadCapture, CapturedPacket, read_capture
from lsrd.cli.output import printable
from lsrd.errors import BadInput


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "capture", metavar="CAPTURE", help="pcap or pcapng, plain or gzipped; - for stdin"
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument("-V", "--detail", action="store_true", help="print every field")
    form.add_argument("--json", action="store_true", help="print one JSON object a line")


def run(args: Namespace) -> int:
    from lsrd.router.wire.describe import describe
    from lsrd.router.wire.dissect import detail, dissect

    logging.getLogger("scapy").setLevel(logging.CRITICAL)  # bytes it cannot read show as Raw
    start = None
    for number, record in enumerate(_records(args.capture), 1):
        frame = describe(record.data, record.link_type)
        if args.json:
            row = {
                "number": number,
                "time": record.time,
                "interface": record.interface,
                "length": record.length,
                **frame._asdict(),
            }
            print(json.dumps(row), flush=True)
            continue
        start = record.time if start is None else start
        time = "-" if record.time is None or start is None else f"{record.time - start:.6f}"
        protocol = frame.layers[-1] if frame.layers else f"link type {record.link_type}"
        words = f"{number:5} {time:>10}", record.interface, f"{protocol:6}", frame.summary
        lines = [" ".join(filter(None, words))]
        if args.detail:
            lines += detail(dissect(record.data, record.link_type))
        print("\n".join(map(printable, lines)), flush=True)
    return 0


def _records(name: str) -> Iterator[CapturedPacket]:
    """Yield the packets of a capture, and report a damaged file as bad input."""
    count = 0
    try:
        with open(0 if name == "-" else name, "rb") as file:  # noqa: PTH123
            for record in read_capture(file):
                yield record
                count += 1
    except OSError as error:
        raise BadInput(f"{name}: cannot read it: {error.strerror}") from None
    except BadCapture as fault:
        place = f"after packet {count}: " if count else ""
        raise BadInput(f"{'stdin' if name == '-' else name}: {place}{fault}") from None
