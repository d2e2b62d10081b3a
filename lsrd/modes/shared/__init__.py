"""Shared-tree mode gives each group one tree, rooted at a rendezvous point (RP).

Senders' routers register with the RP and tunnel packets to it, and receivers' routers join toward
it with labelled PIM Joins. It follows the shared-tree paper, including its backup RP.

`mode.py` connects the senders' registrations with the receivers' Joins. `backup.py` mirrors the
registrations to the backup RP, and decides which RP is active.
"""
