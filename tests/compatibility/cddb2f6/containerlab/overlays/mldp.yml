# Laid over the config of each edge router in mldp.clab.yml.
groups:
  232.9.0.0/16: mldp
  239.9.0.0/16: {mode: mldp, root: 10.255.0.1, lsp-id: 9}
  239.10.0.0/16: {mode: mldp, root: 10.255.0.1, lsp-id: 10, type: mp2mp}
