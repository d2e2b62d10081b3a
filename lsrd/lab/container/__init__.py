"""Implements `lsrd node`, the entry point of a containerlab container.

containerlab creates the container's network namespace and its links. This package then gives that
one node the addresses, routes and daemons that it would get from `lsrd lab up`.

`node.py` is the main loop. `setup.py` reads the topology, `interfaces.py` watches the links,
`routes.py` adapts the routes, and `daemons.py` runs the daemons.
"""
