"""A plugin that governs the tools of a Google ADK app."""

from onceward.adapters._shared.runs import needs_extra

with needs_extra("adk"):
    from onceward.adapters.adk._plugin import OncewardPlugin

__all__ = ["OncewardPlugin"]
