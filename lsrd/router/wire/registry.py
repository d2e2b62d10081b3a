"""Finds the codecs of all protocols and installed modes, and indexes them by message, type and
port.
"""

from collections.abc import Iterator
from importlib import import_module
from importlib.metadata import entry_points
from importlib.util import find_spec
from pkgutil import iter_modules

from lsrd import oam, services, trees
from lsrd.core.codec import Codec, IpCodec, Ipv6Codec, LsrCodec, StreamCodec, UdpCodec
from lsrd.errors import Failure
from lsrd_codecs import LSR


def _installed_codecs() -> Iterator[Codec]:
    """Yield the `CODECS` of each built-in package's `wire` module, and of each installed mode's."""
    built_in = (iter_modules(each.__path__, f"{each.__name__}.") for each in (services, trees, oam))
    packages = {module.name for modules in built_in for module in modules if module.ispkg}
    modes = {point.module for point in entry_points(group="lsrd.modes")}
    for package in sorted(packages | {mode.rpartition(".")[0] or mode for mode in modes}):
        name = f"{package}.wire"
        try:
            if hasattr(import_module(package), "__path__") and find_spec(name):
                yield from import_module(name).CODECS
        except Exception as error:
            raise Failure(f"cannot load the codecs of {name}: {error}") from error


CODECS = tuple(_installed_codecs())
BY_MESSAGE = {
    message: codec
    for codec in CODECS
    if not isinstance(codec, StreamCodec | UdpCodec)
    for message in (codec.messages if isinstance(codec, IpCodec | Ipv6Codec) else (codec.message,))
}
BY_LSR_TYPE = {
    (LSR() / codec.layer()).type: codec for codec in CODECS if isinstance(codec, LsrCodec)
}
LSR_TYPES = {codec.message: number for number, codec in BY_LSR_TYPE.items()}


def stream_codec(port: int) -> StreamCodec:
    return next(each for each in CODECS if isinstance(each, StreamCodec) and each.port == port)


def udp_codec(port: int) -> UdpCodec:
    return next(each for each in CODECS if isinstance(each, UdpCodec) and each.port == port)
