"""Builds a topology on one Linux machine as network namespaces, with an lsrd daemon in each router,
so that real packets can be sent through it.

`Lab` in lab.py is the running network. For `lsrd lab up`, a supervisor process holds the `Lab`
between commands, and a launcher process forks the daemons. `frr/` runs FRR in a node, and
`container/` sets up a single node inside a container.
"""
