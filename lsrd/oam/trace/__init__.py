"""Implements `lsrd trace`, which finds where a multicast stream stops, and why.

Like mtrace, it asks each router between this one and the source what it does with the stream.

`service.py` carries the messages, `walk.py` chooses which router to ask next, and `responder.py`
answers. `findings.py` diagnoses the replies, and `report.py` builds the result. `protection.py`
joins the results of a protected stream's trees.
"""
