"""Reserves bandwidth for a multicast tree on an outgoing interface.

Reservations come from the config or from `lsrd reserve`, and are local to one router. The design
follows section 3 of Wang and Crowcroft, "A Unified Framework for Multicast Forwarding".
"""
