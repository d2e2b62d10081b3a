"""Tests that the trees which depend on one address share one callback in the next-hop tracker."""

from ipaddress import IPv4Address

from lsrd.trees.dependants import RouteDependants

CORE, OTHER_CORE = IPv4Address("10.255.0.1"), IPv4Address("10.255.0.2")


class Tracker(list):
    """Stands in for the next-hop tracker, as a list of (address, callback)."""

    def track(self, address, callback):
        self.append((address, callback))

    def untrack(self, address, callback):
        self.remove((address, callback))

    def change_route(self, address):
        for tracked, callback in self:
            if tracked == address:
                callback()


def test_a_route_change_is_reported_once_with_the_current_keys_of_its_address():
    tracker, changes = Tracker(), []
    dependants = RouteDependants(tracker, lambda keys: changes.append("".join(keys)))
    for key in "cabc":
        dependants.add(CORE, key)
    dependants.add(OTHER_CORE, "z")

    tracker.change_route(CORE)
    dependants.remove(CORE, "a")
    tracker.change_route(CORE)
    tracker.change_route(OTHER_CORE)

    assert changes == ["cab", "cb", "z"]


def test_an_address_is_tracked_only_while_it_has_a_dependant():
    tracker, changes = Tracker(), []
    dependants = RouteDependants(tracker, changes.extend)
    dependants.add(CORE, "a")
    dependants.add(CORE, "b")

    dependants.remove(CORE, "a")
    assert len(tracker) == 1
    dependants.remove(CORE, "b")
    assert tracker == []

    dependants.add(CORE, "c")
    tracker.change_route(CORE)
    assert changes == ["c"]
