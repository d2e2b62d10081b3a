"""`lsrd lab link` changes the link between two nodes of a running lab. It takes
the link down or brings it up, and the lab's routes follow. It can also make the
link fail silently, or give it delay, jitter and loss, while the carrier stays.

examples:
  lsrd lab link r1 r2 down
  lsrd lab link r1:eth1 r2 up
  lsrd lab link r1 r2 silent --one-way
  lsrd lab link r1 r2 --delay 20ms --jitter 2ms --loss 1%
"""

from argparse import Action, ArgumentParser, Namespace

from lsrd.cli.lab.options import add_lab, chosen_lab
from lsrd.errors import BadInput
from lsrd.topology.quantities import parse_delay, parse_jitter, parse_loss

_PARSERS = {"delay": parse_delay, "jitter": parse_jitter, "loss": parse_loss}


class _Figure(Action):
    """Stores a figure, and so makes the argument in `const`, the link's state, optional.

    With nargs="?" for the state, argparse would refuse one that follows an option.
    """

    def __call__(
        self, _: ArgumentParser, args: Namespace, text: object, flag: object = None
    ) -> None:
        setattr(args, self.dest, text)
        self.const.required = False


def configure(parser: ArgumentParser) -> None:
    add_lab(parser)
    parser.add_argument(
        "one", metavar="A", help="a node, or NODE:INTERFACE to pick one of parallel links"
    )
    parser.add_argument("other", metavar="B", help="the node at the other end")
    state = parser.add_argument(
        "state",
        choices=["down", "silent", "up"],
        help="the link's new state, which a change of its figures does not need; a silent link"
        " keeps its carrier, and drops everything",
    )
    for flag, metavar, text in (
        ("--delay", "TIME", "the delay in each direction, as in 20ms"),
        ("--jitter", "TIME", "the most by which a frame is early or late"),
        ("--loss", "PERCENT", "the share of frames to lose, as in 1%%"),
    ):
        parser.add_argument(
            flag, action=_Figure, const=state, metavar=metavar, help=f"{text}; 0 for none"
        )
    parser.add_argument(
        "--one-way", action="store_true", help="change only the direction from A to B"
    )


def run(args: Namespace) -> int:
    figures = _figures(args)
    if args.one_way and args.state in ("down", "up"):
        raise BadInput(f"a link is {args.state} in both directions; leave out --one-way")
    lab, ends = chosen_lab(args).connect(), {"one": args.one, "other": args.other}
    if figures:
        lab.call("impair", **ends, **figures, one_way=args.one_way)
    if args.state == "silent":
        lab.call("silence", **ends, one_way=args.one_way)
    elif args.state:
        lab.call("link", **ends, up=args.state == "up")
    return 0


def _figures(args: Namespace) -> dict[str, float]:
    figures = {}
    for name, parse in _PARSERS.items():
        if (text := getattr(args, name)) is not None:
            try:
                figures[name] = parse(text)
            except ValueError as error:
                raise BadInput(f"--{name}: {error}") from None
    return figures
