"""Workflows, policies and the execution record. Nothing here does I/O."""
