"""Implements `lsrd view`, which draws a network and its multicast trees in a browser.

`live.py` follows a running lab, and `replay.py` records a simulation. Both turn the routers' tables
into scenes (`scene.py`, `trees.py`). The JavaScript in `page/` draws those, `render.py` packs it
into one HTML file, and `server.py` serves that file.
"""
