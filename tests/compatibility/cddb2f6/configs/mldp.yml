# mLDP at an edge router. LDP starts by itself, and a router that is only passed through needs
# none of this.
router-id: 10.255.0.3
interfaces:
  eth1: core
  eth2: edge
groups:
  232.9.0.0/16: {mode: mldp, root: 10.255.0.1}    # in band: an LSP for each (S, G) that is joined
  232.10.0.0/16: mldp                             # the same, with the roots below
  239.9.0.0/16: {mode: mldp, root: 10.255.0.1, lsp-id: 9}               # all on one P2MP LSP
  239.10.0.0/16: {mode: mldp, root: 10.255.0.1, lsp-id: 10, type: mp2mp}  # any leaf may send
mldp:
  roots:
    10.1.1.0/24: 10.255.0.1
    192.0.2.0/24: source                          # each source's own address
  lsps:                                           # signalled for a router under test
    - {root: 10.255.0.1, lsp-id: 1234}
    - {root: 10.255.0.1, opaque: "fa 0003 c0ffee", type: mp2mp}
