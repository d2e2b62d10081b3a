"""Senders register with a group's RP or core, and send to it under the group's one label."""
