"""Implements `lsrd verify`, which checks the modes' invariants on random simulated networks.

A seed gives a network and a schedule of faults (`trial.py`). `check.py` runs that trial in virtual
time, and applies the checks of `invariants.py`, and for protected streams those of `protection.py`.
"""
