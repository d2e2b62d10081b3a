"""Defines `GroupRange`, an entry under the config's `groups`, which gives a prefix its mode."""

from typing import ClassVar

from lsrd.core.section import Section

DENY = "deny"
"""Takes the place of a mode, in a range whose groups are never forwarded."""


class GroupRange(Section):
    """An entry under `groups`. A mode that needs more keys, such as an RP, extends this class."""

    has_shared_tree: ClassVar[bool] = False
    """Whether all the sources of a group use one tree."""

    mode: str

    @classmethod
    def centre_keys(cls) -> list[str]:
        """Return the required keys. Each names a router, such as the RP, core or manager."""
        fields = cls.model_fields.items()
        return [str(each.alias) for name, each in fields if each.is_required() and name != "mode"]

    @property
    def needs_lsps(self) -> bool:
        """Tell whether the range needs unicast LSPs, in which case LDP starts by itself."""
        return False

    @property
    def needs_link_state(self) -> bool:
        """Tell whether the range needs the topology, in which case link state starts by itself."""
        return False

    @property
    def needs_one_ingress(self) -> bool:
        """Tell whether no RPF check would stop the copy from a second ingress, as in an LSP."""
        return self.needs_lsps

    @property
    def chooses_its_ingress(self) -> bool:
        """Tell whether only the mode's entries, and never a member alone, make a site be asked."""
        return False

    @property
    def involves_the_core(self) -> bool:
        """Tell whether routers without an edge interface get any message about these groups."""
        return True

    @property
    def is_only_simulated(self) -> bool:
        return False

    def __str__(self) -> str:
        keys = self.model_dump(by_alias=True, exclude_defaults=True, exclude={"mode"})
        return " ".join([self.mode, *(f"{key} {value}".lower() for key, value in keys.items())])
