"""Governs tools for the Anthropic SDK: your own loop over the Messages API, or its tool runner."""

from onceward.adapters._shared.runs import needs_extra

with needs_extra("anthropic"):
    from onceward.adapters.anthropic._dispatcher import Dispatcher

__all__ = ["Dispatcher"]
