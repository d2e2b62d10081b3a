"""Paces the messages about trees that go to one router, and puts many of them in one frame."""
