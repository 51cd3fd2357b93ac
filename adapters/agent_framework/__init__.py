"""A middleware that governs the tools of a Microsoft Agent Framework agent."""

from onceward.adapters._shared.runs import needs_extra

with needs_extra("agent-framework"):
    from onceward.adapters.agent_framework._middleware import OncewardMiddleware

__all__ = ["OncewardMiddleware"]
