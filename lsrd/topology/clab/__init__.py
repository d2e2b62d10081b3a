"""Reads containerlab topology files (.clab.yml) into lsrd's `Topology`.

`lab.py` is the entry point, and the other modules each read one aspect of the format. Whatever lsrd
cannot build is left out with a note, and each error names its line.
"""
