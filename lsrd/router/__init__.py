"""The router, which builds the protocols, passes events to them and answers commands."""
