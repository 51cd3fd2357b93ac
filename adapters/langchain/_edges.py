"""Whether a graph's run ends after its tools. LangGraph tells a tool nothing of the graph's edges.

Both answers rest on private names. Where those are missing, the run counts as going on, so an equal
call is replayed and not sent again.
"""

from __future__ import annotations

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import CheckpointTuple
from langgraph.prebuilt.tool_node import ToolNode

_TO_NODE = "branch:to:"
"""The channels by which a node is made to run begin so."""
_TO_LATER_WORK = ("join:", "__pregel_tasks")


def is_last_node(config: RunnableConfig) -> bool:
    """Whether this task is a `ToolNode` of the outermost graph, with no edge but one to `END`."""
    configurable = config.get("configurable", {})
    try:
        task = configurable["__pregel_call"].args[0]()
        # An edge that leads on is a write to a fixed channel. A conditional one has no `writes`.
        leads_on = any(hasattr(each, "channel") for w in task.writers for each in w.writes)
        is_last = isinstance(task.proc.steps[0], ToolNode) and not leads_on
    except (LookupError, AttributeError, TypeError):
        return False
    return is_last and "|" not in configurable.get("checkpoint_ns", "")


def has_finished(saved: CheckpointTuple) -> bool:
    """Whether a checkpoint leaves nothing to run, unlike that of a failed or paused run."""
    checkpoint = saved.checkpoint
    is_understood = any(name.startswith(_TO_NODE) for name in checkpoint["channel_versions"])
    has_work = any(
        name.startswith(_TO_NODE) or (value and name.startswith(_TO_LATER_WORK))
        for name, value in checkpoint["channel_values"].items()
    )
    return is_understood and not (has_work or saved.pending_writes)
