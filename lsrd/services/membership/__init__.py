"""Which groups and sources the hosts on each edge interface want: the router side of IGMP."""
