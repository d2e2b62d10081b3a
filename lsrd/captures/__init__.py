"""Reads and writes packet capture files.

`reader.py` reads pcap and pcapng for `lsrd decode`. `writer.py` writes the pcapng files of the
simulator and the lab.
"""
