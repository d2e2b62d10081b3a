"""Implements the Label Distribution Protocol (RFC 5036), which builds unicast label-switched paths.

These LSPs carry unicast traffic, and the tunnels and control messages of the multicast modes. The
package also has explicitly routed LSPs (CR-LDP, RFC 3212). The `mldp` mode builds multipoint LSPs
over the same sessions. Section numbers refer to RFC 5036 unless another RFC is named.

`service.py` is the entry point. `discovery.py`, `peer.py` and `session.py` find peers and keep
sessions with them. `fecs.py` chooses the prefixes that get an LSP, `prefix_table.py` and
`prefix_lsp.py` distribute their labels, and `explicit.py` is CR-LDP. `reader.py` and `writer.py`
decode and encode the PDUs.
"""
