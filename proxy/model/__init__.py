"""Workflows, policies and the record of a run. Nothing here does I/O.

`declare.py` has the functions that users call, which build a `flow.Flow` and a `policy.Policy`.
`record.py` holds all that is known about a run, and `fold.py` is the only way to change that: it
applies one journal entry, by calling the function for the entry's kind in `calls.py`, `edits.py`,
`turns.py` and their like.
"""
