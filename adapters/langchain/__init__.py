"""LangChain agents and LangGraph tool nodes. Needs the extra `langchain`."""

from onceward.adapters._shared.runs import needs_extra

with needs_extra("langchain"):
    from onceward.adapters.langchain._middleware import OncewardMiddleware

__all__ = ["OncewardMiddleware"]
