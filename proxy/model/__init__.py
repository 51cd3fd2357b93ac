"""Workflows, policies and the record of a run. Nothing here does I/O.

`workflow/declare.py` and `policy/clauses.py` have the functions that users call.
`record.py` holds all that is known about a run, and `fold.py` is the only way to change that: it
applies one journal entry, by calling the function for the entry's kind in `actions.py`, or in a
topic's folder.
"""
