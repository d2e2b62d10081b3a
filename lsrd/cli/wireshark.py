"""`lsrd wireshark` prints the path of the Lua dissector with which Wireshark
and tshark read lsrd's messages, or installs that dissector.

examples:
  lsrd wireshark --install
  tshark -X "lua_script:$(lsrd wireshark)" -r lab.pcapng
"""

import os
import sys
from argparse import ArgumentParser, Namespace
from importlib.util import find_spec
from pathlib import Path

from lsrd.errors import Failure


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--install",
        action="store_true",
        help="copy the dissector into your Wireshark plugin folder",
    )


def run(args: Namespace) -> int:
    print(_install() if args.install else dissector())
    return 0


def dissector() -> Path:
    """Return the dissector's path. Its package is not imported, since that would load Scapy."""
    codecs = find_spec("lsrd_codecs")
    assert codecs
    return Path(str(codecs.origin)).parent / "wireshark/lsrd.lua"


def _install() -> Path:
    if sys.platform == "win32":
        folder = Path(os.environ["APPDATA"], "Wireshark/plugins")
    else:
        folder = Path.home() / ".local/lib/wireshark/plugins"
    copy = folder / "lsrd.lua"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        copy.unlink(missing_ok=True)  # it may be a symlink, whose target must not be overwritten
        copy.write_bytes(dissector().read_bytes())
    except OSError as error:
        raise Failure(f"{copy}: cannot write it: {error.strerror}") from None
    return copy
