"""The Label Distribution Protocol (RFC 5036), with the explicit routes of RFC 3212."""
