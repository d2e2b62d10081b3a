"""Neighbours compare their `groups`, since routers that disagree may never exchange a packet."""
