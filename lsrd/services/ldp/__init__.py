"""Implements the Label Distribution Protocol (RFC 5036), which builds unicast label-switched paths.

These LSPs carry unicast traffic, and the tunnels and control messages of the multicast modes. The
package also has explicitly routed LSPs (CR-LDP, RFC 3212). The `mldp` mode builds multipoint LSPs
over the same sessions. Section numbers refer to RFC 5036 unless another RFC is named.
"""
