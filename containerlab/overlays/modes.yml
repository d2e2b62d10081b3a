# Merged into each router's config in modes.clab.yml.
groups:
  239.1.0.0/16: {mode: shared, rp: 10.255.0.4}
  239.2.0.0/16: {mode: cbt, core: 10.255.0.4}
  239.3.0.0/16: {mode: erm, rp: 10.255.0.4}
  239.4.0.0/16: erm-dense
  239.5.0.0/16: {mode: erm2, manager: 10.255.0.4}
  239.6.0.0/16: dense
  239.8.0.0/16: bier
  232.0.0.0/8: ssm
  232.9.0.0/16: mldp
  ff0e:1::/32: {mode: shared, rp: 10.255.0.4}
  ff0e:2::/32: {mode: cbt, core: 10.255.0.4}
  ff0e:3::/32: {mode: erm, rp: 10.255.0.4}
  ff0e:4::/32: erm-dense
  ff0e:5::/32: {mode: erm2, manager: 10.255.0.4}
  ff0e:8::/32: bier
  ff3e:9::/32: mldp
broadcast:
  ports: [9999]
