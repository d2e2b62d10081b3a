"""Warns when neighbouring routers configure the same group range differently.

Routers that disagree on a group's mode or RP may never exchange a packet for it, so the mistake
would otherwise go unnoticed. Each router therefore sends its `groups` config to its neighbours. The
protocol's name in `lsrd debug` and in Wireshark is `accord`.
"""
