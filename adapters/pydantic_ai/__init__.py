"""A Pydantic AI capability that governs all of an agent's tools and toolsets."""

from onceward.adapters._shared.runs import needs_extra

with needs_extra("pydantic-ai"):
    import pydantic_ai as _pydantic_ai  # noqa: F401

    from onceward.adapters.pydantic_ai._capability import Onceward

__all__ = ["Onceward"]
