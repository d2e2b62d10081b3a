"""The protocols. They do no I/O and read no clock: all of that comes through their `Host`."""
