"""Multipoint LDP (RFC 6388) builds P2MP and MP2MP LSPs over LDP sessions.

An LSP is either static, or is made for an (S, G) by in-band signalling (RFC 6826). The sessions and
the messages belong to `lsrd.services.ldp`.

`mode.py` is the entry point. `inband.py` and `static.py` decide which LSPs this router wants, and
`lsp_table.py` holds them. `lsp.py` is the state of one LSP, and `upstream.py` moves it to a new
path by make-before-break.
"""
