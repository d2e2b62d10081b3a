"""Registers sources with a group's rendezvous point (RP), and tunnels their packets to it.

The `shared`, `cbt` and `erm` modes share this half of their work; CBT calls its RP the core. The
source's edge router sends a Register, and the RP answers with the group's label, L_G, which all
sources of the group then use. Each mode builds its own tree from the RP to the receivers.

`mode.py` has the base class of those modes. `registration.py` is the edge router's side of a
Register, and `registrar.py` is the RP's side.
"""
