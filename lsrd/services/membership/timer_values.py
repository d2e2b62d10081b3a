"""Computes the IGMP or MLD timer values in force on one link (RFC 3376, section 8).

They come from this router's config while it is the querier, and otherwise partly from the querier's
queries.
"""

from dataclasses import dataclass

from lsrd.services.membership.messages import Query
from lsrd.services.membership.settings import QuerierSettings

VERSION_1_RESPONSE = 10.0  # fixed, since an IGMPv1 query has no Max Resp Time
_STANDARD_QUERY_INTERVAL = 125.0  # section 8.2


@dataclass(slots=True)
class TimerValues:
    """One link's timer values, in seconds, under the RFC's names."""

    settings: QuerierSettings
    adopted: Query | None = None
    """The query whose values are in force while another router is the querier (sections 4.1.6 and
    4.1.7)."""

    @property
    def robustness(self) -> int:
        """The Robustness Variable.

        It is also the Startup Query Count and the Last Member Query Count.
        """
        return (self.adopted.robustness if self.adopted else 0) or self.settings.robustness

    @property
    def query_interval(self) -> float:
        """The Query Interval (section 4.1.7).

        If another querier states none, as before version 3, this is the RFC's default or the
        configured interval, whichever is longer.
        """
        ours = self.settings.query_interval
        if self.adopted is None:
            return ours
        return self.adopted.interval or max(ours, _STANDARD_QUERY_INTERVAL)

    @property
    def group_membership_interval(self) -> float:
        """The Group Membership Interval, which is also the Older Host Present Interval."""
        return self.robustness * self.query_interval + self.response_interval

    @property
    def response_interval(self) -> float:
        """The longest that a host may take to answer a General Query."""
        is_version_1 = self.settings.igmp_version == 1
        ours = VERSION_1_RESPONSE if is_version_1 else self.settings.response_interval
        return max(ours, self.adopted.response_time if self.adopted else 0)

    @property
    def other_querier_present_interval(self) -> float:
        return self.robustness * self.query_interval + self.settings.response_interval / 2

    @property
    def last_member_query_time(self) -> float:
        return self.robustness * self.settings.last_member_interval

    @property
    def startup_query_interval(self) -> float:
        """The Startup Query Interval.

        It is short, since the first query on a link that has just come up is easily lost.
        """
        return min(self.query_interval / 4, 1.0)

    @property
    def startup_response_interval(self) -> float:
        """Short, so that a new querier gets its reports before the old querier's state expires."""
        return max(0.1, min(self.settings.response_interval / 4, 0.5))
