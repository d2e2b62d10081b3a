"""The services that every mode may use: neighbours, next hops, membership, LDP and others."""
