"""Implements the client side of the daemon's control socket, as used by commands such as `lsrd
show`.

`client.py` sends requests and reads the answers, and `readable.py` formats tables as text. The
package uses only the standard library, so that these commands start fast.
"""
