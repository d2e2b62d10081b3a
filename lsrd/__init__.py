"""lsrd: a multicast label-switching router for Linux.

`router/` assembles a router from the protocols in `services/`, `modes/` and `oam/`. They are built
on `core/` and `trees/`, and write their entries into the table of `forwarding/`. `daemon/` runs
that router on real interfaces with a data plane from `dataplane/`, and `sim/` runs it in virtual
time. The other packages are the command line (`cli/`), its input files, and tools such as `lab/`,
`view/` and `verify/`.
"""
