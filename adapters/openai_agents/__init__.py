"""Governs the function tools of the OpenAI Agents SDK."""

from onceward.adapters._shared.runs import needs_extra

with needs_extra("openai-agents"):
    import agents as _agents  # noqa: F401

    from onceward.adapters.openai_agents._tools import OncewardTools

__all__ = ["OncewardTools"]
