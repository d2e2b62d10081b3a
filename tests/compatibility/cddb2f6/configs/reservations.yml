# Two trees keep their rates on a 10 Mbit/s link, whatever else is sent. See docs/reservations.md.
router-id: 10.255.0.1
interfaces:
  eth1: edge
  eth2: {role: core, capacity: 10Mbit/s}
reservations:
  - {source: 10.1.1.2, group: 232.1.1.1, interface: eth2, rate: 4Mbit/s}
  - {group: 239.1.1.1, interface: eth2, rate: 500kbit/s}    # shared by all of its sources
