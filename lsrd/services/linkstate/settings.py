"""Defines the config's `linkstate` section."""

from lsrd.core.section import Count, Flag, Section


class LinkStateSettings(Section):
    always: Flag = False
    """Whether to flood link state even if no group range needs it."""
    max_records: Count = 32768
