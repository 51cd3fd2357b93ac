"""Logs, traces, metrics and the notices that reach the host."""
