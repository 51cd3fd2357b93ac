"""Policies: which calls a run may authorize, in which order and up to which amounts."""
