"""`lsrd lab` groups the commands that build a test network out of Linux network
namespaces on this machine, work in it, and remove it.

examples:
  lsrd lab up containerlab/mesh.clab.yml
  lsrd lab exec r1 lsrd show neighbors
  lsrd lab down
"""

COMMANDS = {
    "up": "build a topology, and return when its routers are ready",
    "down": "remove a lab, and end every process in it",
    "plan": "print the addresses, routes and configs that a topology gets, and build nothing",
    "status": "list a lab's nodes, and say whether it is ready",
    "exec": "run a command in a node",
    "link": "take a link down or up, or give it delay, loss or a silent failure",
    "stop": "stop a router's daemon",
    "start": "start a router's daemon again",
    "capture": "capture the frames on links",
    "run": "play a scenario with real packets",
}
