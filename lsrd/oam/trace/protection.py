"""Joins the traces of a protected stream's trees into one result."""

from typing import Any

from lsrd.core.protocol import Answer
from lsrd.trees.mode import ColouredFeed, Feed

_Report = dict[str, Any]
_OF_A_TREE = "arrives", "hops", "findings", "losses"


class TreeReports:
    """Collects a report for each of a stream's trees, and then gives `done` the result.

    None stands for the ordinary tree, which is all that an unprotected stream has.
    """

    def __init__(self, feed: Feed, done: Answer) -> None:
        self.expected: list[ColouredFeed | None] = [] if feed.is_only_coloured else [None]
        self.expected += sorted(feed.coloured, key=lambda tree: tree.is_old)
        self._feed, self._done = feed, done
        self._reports: dict[ColouredFeed | None, _Report] = {}

    def add(self, tree: ColouredFeed | None, report: Any) -> None:
        self._reports[tree] = report
        # A router that has lost its upstream neighbour cannot name it, but the path does.
        path = dict(enumerate(map(str, tree.routers if tree else ()), 1))
        for finding in report["findings"]:
            finding["router"] = finding["router"] or path.get(finding["hop"])
        if len(self._reports) == len(self.expected):
            self._done(self._result())

    def _result(self) -> _Report:
        """Return the report of the first tree that brings the stream, with the others added."""
        reports = [self._reports[tree] for tree in self.expected]
        result = dict(max(reports, key=lambda report: report["arrives"]))
        if self._feed.protection:
            result["protection"] = self._feed.protection
        if self._feed.coloured:
            result["trees"] = [
                {
                    "colour": str(tree.colour) if tree else "ordinary",
                    "old": bool(tree and tree.is_old),
                }
                | {key: report[key] for key in _OF_A_TREE}
                for tree, report in zip(self.expected, reports, strict=True)
            ]
        return result
