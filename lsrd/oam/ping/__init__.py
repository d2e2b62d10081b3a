"""LSP ping (RFC 8029), for unicast LSPs and multipoint ones (RFC 6425)."""
