"""Serving each kind of caller, and recording what reached it."""
