"""Broadcast mode floods UDP broadcasts to every LAN of the domain (the BLAC paper, section 3).

Packets travel under the reserved label Y, with a second label that the BLAC (Broadcast Label
Assignment Center, an elected router) has given to their source. Each router keeps the sources in
its broadcast forwarding table (BFT).

`mode.py` keeps a tree for each source, and `tree.py` decides which neighbours get a copy.
"""
