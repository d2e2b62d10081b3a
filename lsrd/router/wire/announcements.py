"""Builds the gratuitous ARP or Neighbor Advertisement that announces an interface's new MAC."""

from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6NDOptDstLLAddr, IPv6
from scapy.layers.l2 import ARP, Ether

from lsrd.forwarding.entry import Address, Mac


def mac_announcement(address: Address, mac: Mac) -> bytes:
    """Return a gratuitous ARP request, or for IPv6 an unsolicited Neighbor Advertisement."""
    ip, ours = str(address), mac.hex(":")
    if address.version == 4:
        arp = ARP(op="who-has", hwsrc=ours, psrc=ip, pdst=ip)
        return bytes(Ether(src=ours, dst="ff:ff:ff:ff:ff:ff") / arp)
    envelope = Ether(src=ours, dst="33:33:00:00:00:01") / IPv6(src=ip, dst="ff02::1", hlim=255)
    return bytes(envelope / ICMPv6ND_NA(R=1, S=0, O=1, tgt=ip) / ICMPv6NDOptDstLLAddr(lladdr=ours))
