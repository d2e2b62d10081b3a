"""Implements the daemon that `lsrd run` starts: one router on a namespace's real interfaces.

A `Router` does no I/O itself. This package gives it an asyncio event loop, TCP and UDP sockets, the
kernel's links and routes (over netlink) and a data plane. It also serves the control socket and the
metrics, writes the log and publishes to MQTT. Start reading at `run.py` and `daemon.py`. The
simulator, `lsrd.sim`, hosts the same router in virtual time.
"""
