"""Defines the two exceptions that reach a user as a message and an exit status.

`Failure` is for something that went wrong while running, and `BadInput` for a mistake in the user's
files or arguments. The command line prints their text, and never a traceback.
"""


class Failure(Exception):
    """Something went wrong while running. The text says what, and what to do about it."""

    exit_status = 1


class BadInput(Failure):
    """The user's file or arguments are wrong. The text says where and why."""

    exit_status = 2
