"""Builds the page of `lsrd view` as one HTML file that contains its style, its scripts and its
data.
"""

import json
from base64 import b64encode
from hashlib import sha256
from importlib.resources import files
from string import Template

from lsrd.view.router_state import Row

_SCRIPTS = "text", "geometry", "viewport", "map", "panels", "rates", "replay", "lab", "main"


def render_page(data: Row) -> bytes:
    """Return the page. Its Content-Security-Policy allows no other script and no other origin."""
    style, script = _part("style.css"), "\n".join(_part(f"{name}.js") for name in _SCRIPTS)
    policy = (
        f"default-src 'none'; img-src data:; connect-src 'self';"
        f" style-src {_hash(style)}; script-src {_hash(script)}"
    )
    # Escaping "<" keeps a node's name from ending the script element.
    text = json.dumps(data, separators=(",", ":")).replace("<", r"\u003c")
    page = Template(_part("index.html"))
    return page.substitute(policy=policy, style=style, script=script, data=text).encode()


def _part(name: str) -> str:
    return (files("lsrd.view") / "page" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"
