"""Assigns domain-wide labels through the BLAC, the Broadcast Label Assignment Center.

The `broadcast` and `dense` modes flood a stream under one label that means the same at every
router. One router, the BLAC, is elected to assign those labels. A stream's ingress router requests
a label from it, and the BLAC floods the Assignment to all routers. The protocol is from
Samadian-Barzoki, Bag Mohammadi and Yazdani, "A Mechanism for MPLS Broadcast and Its Extension for
Multicast Dense-Mode Support in MPLS".

`service.py` connects the parts: the election (`election.py`), the requests for labels
(`ingress.py`), the BLAC's answers (`assigner.py`), each router's table of labels (`bindings.py`),
and the forwarding of messages (`relay.py`).
"""
