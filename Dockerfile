# One image for every node of a containerlab topology, or for a whole lab. See docs/containers.md.
FROM debian:bookworm-slim

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates frr iperf iproute2 iputils-ping libbpf1 mosquitto python3-venv tcpdump tini \
    && rm -rf /var/lib/apt/lists/*

# These links let vtysh find the daemons that `lsrd node` starts. /etc/frr and /run/frr must be real
# folders, because a machine's AppArmor profiles for FRR allow only those paths, even in a container.
RUN rm -rf /etc/frr /run/frr \
    && mkdir -p /etc/frr /run/frr /var/lib/lsrd/frr/run \
    && ln -s /var/lib/lsrd/frr/vtysh.conf /etc/frr/ \
    && for daemon in zebra bfdd ospfd ldpd pimd; do \
        ln -s /var/lib/lsrd/frr/$daemon.conf /etc/frr/ \
        && ln -s /var/lib/lsrd/frr/run/$daemon.vty /run/frr/; \
    done

COPY . /usr/src/lsrd
RUN python3 -m venv /opt/lsrd \
    && /opt/lsrd/bin/pip install --no-cache-dir '/usr/src/lsrd[all]' \
    && ln -s /opt/lsrd/bin/lsrd /opt/lsrd/bin/scapy /usr/local/bin/

# The shipped labs, unless a folder is mounted over them.
COPY containerlab /lab
WORKDIR /lab

ENTRYPOINT ["tini", "--", "lsrd"]
CMD ["node"]
