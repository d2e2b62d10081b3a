"""Neighbours, met by PIM Hello, and the election of each edge LAN's delivering router."""
