"""Makes topologies from plain graphs, in which every vertex is a router and every edge a link.

A graph comes from a GML or GraphML file (such as those of the Internet Topology Zoo), from the
topohub package, or from a random generator. Each source yields a `Graph`, which `graph.py` turns
into a `Topology`.
"""
