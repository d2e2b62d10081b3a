"""Lets another thread ask how far a simulation has come, at no cost to the simulation."""

from collections.abc import Callable


class Progress:
    """The simulation sets `describe` as each stage begins. It returns a line for the user."""

    def __init__(self) -> None:
        self.describe: Callable[[], str] = lambda: "planning the network"
