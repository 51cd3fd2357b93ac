"""Reads a graph's parent links, which tell time travel from trimmed or summarised messages."""

from __future__ import annotations

import asyncio
import contextlib
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import BaseCheckpointSaver, CheckpointTuple
from langgraph.types import Interrupt

from onceward.adapters._shared.reply_data import KEY
from onceward.turns import Relation

SAVE_WAIT_SECONDS = 5.0
"""By default LangGraph saves in the background. Past this wait, the messages alone decide."""
FIRST_SAVE_WAIT_SECONDS = 0.25
"""For a parent graph with no checkpoint yet, which more likely has another saver, or none."""
SAVE_POLL_SECONDS = 0.005

# LangGraph has no lasting public names for these. Without them, the messages alone decide.
_CHECKPOINTER = "__pregel_checkpointer"
_DURABILITY = "__pregel_durability"


def _graphs_around(configurable: Mapping[str, Any]) -> list[tuple[str, str]]:
    """After time travel into a subgraph, the map also holds the checkpoint that was asked for."""
    task = configurable.get("checkpoint_ns", "")
    by_depth: dict[int, tuple[str, str]] = {}
    for namespace, at in (configurable.get("checkpoint_map") or {}).items():
        depth = namespace.count("|") + bool(namespace)
        if depth <= task.count("|") and (depth not in by_depth or task.startswith(f"{namespace}|")):
            by_depth[depth] = namespace, at
    return [by_depth[depth] for depth in sorted(by_depth)]


class Checkpoints:
    """Its methods block. If the graph runs on a `loop`, they must be called off that loop."""

    def __init__(self, config: RunnableConfig, loop: asyncio.AbstractEventLoop | None) -> None:
        self._configurable = configurable = config.get("configurable", {})
        saver = configurable.get(_CHECKPOINTER)
        self.saver = saver if isinstance(saver, BaseCheckpointSaver) else None
        self.graphs = _graphs_around(configurable)
        """Each enclosing graph's namespace and current checkpoint, outermost first."""
        if self.graphs and _CHECKPOINTER not in configurable:
            warnings.warn(
                "onceward cannot find the checkpointer in this version of LangGraph, so it may "
                "take time travel for trimmed messages",
                stacklevel=2,
            )
        self._loop, self._loop_thread = loop, loop and threading.get_ident()
        self._links: dict[tuple[str, str], tuple[str, str] | None] = {}

    def relation(self, depth: int, earlier: str) -> Relation | None:
        """What became of the tasks of an earlier checkpoint. None if the links do not say."""
        if self.saver is None or self._configurable.get(_DURABILITY) == "exit":
            return None
        namespace, current = self.graphs[depth]
        link = self._link(namespace, current, wait=True)
        if link is None or self._link(namespace, earlier) is None:
            return None
        found = Relation.BEFORE
        while link:
            parent, source = link
            if parent == earlier:
                # Any other source starts from that checkpoint without finishing its tasks.
                return found if source == "loop" else Relation.ABANDONED
            if parent < earlier:  # Ids grow with time.
                return Relation.ABANDONED
            found = Relation.BEFORE_INPUT if source == "input" and not depth else found
            link = self._link(namespace, parent)
        return None

    def paused_for_approval(self, at: str) -> bool:
        """Whether a task of this checkpoint of the outermost graph paused for an approval."""
        found = None
        with contextlib.suppress(NotImplementedError, asyncio.InvalidStateError):
            found = self._get(self.graphs[0][0], at) if self.saver and self.graphs else None
        if not found or found.checkpoint["id"] != at:
            return False
        written = (value for _, _, value in found.pending_writes or ())
        parts = (part for each in written if isinstance(each, list | tuple) for part in each)
        pauses = (each.value for each in parts if isinstance(each, Interrupt))
        return any(isinstance(each, dict) and KEY in each for each in pauses)

    def steps_back(self) -> Iterator[CheckpointTuple]:
        """What the outermost graph has saved after each of its steps, from here to its start."""
        if self.saver is None or not self.graphs:
            return
        namespace, current = self.graphs[0]
        with contextlib.suppress(NotImplementedError, asyncio.InvalidStateError):
            is_saved = self._configurable.get(_DURABILITY) != "exit"
            is_saved = is_saved and self._link(namespace, current, wait=True) is not None
            found = self._get(namespace, current if is_saved else None)
            while found:
                if found.metadata.get("source") == "loop":
                    yield found
                parent = (found.parent_config or {}).get("configurable", {}).get("checkpoint_id")
                found = self._get(namespace, parent) if parent else None
                if found and found.checkpoint["id"] != parent:
                    return

    def _link(self, namespace: str, at: str, wait: bool = False) -> tuple[str, str] | None:
        """A checkpoint's parent and source, if it is saved."""
        if (namespace, at) not in self._links:
            found, link = None, None
            # A saver may lack the method, or refuse to block its own loop.
            with contextlib.suppress(NotImplementedError, asyncio.InvalidStateError):
                found = self._get(namespace, at)
                if wait and not found:
                    found = self._once_saved(namespace, at)
            # A saver that keeps only its latest checkpoint answers with that one.
            if found and found.checkpoint["id"] == at:
                parent = (found.parent_config or {}).get("configurable", {})
                link = parent.get("checkpoint_id", ""), found.metadata.get("source", "")
            self._links[namespace, at] = link
        return self._links[namespace, at]

    def _once_saved(self, namespace: str, at: str) -> CheckpointTuple | None:
        expected = namespace == self.graphs[-1][0] or self._get(namespace, None)
        deadline = time.monotonic() + (SAVE_WAIT_SECONDS if expected else FIRST_SAVE_WAIT_SECONDS)
        while not (found := self._get(namespace, at)) and time.monotonic() < deadline:
            time.sleep(SAVE_POLL_SECONDS)
        return found

    def _get(self, namespace: str, at: str | None) -> CheckpointTuple | None:
        assert self.saver is not None
        thread = self._configurable.get("thread_id")
        config: RunnableConfig = {
            "configurable": {"thread_id": thread, "checkpoint_ns": namespace, "checkpoint_id": at}
        }
        if self._loop is None:
            return self.saver.get_tuple(config)
        if threading.get_ident() == self._loop_thread:
            raise asyncio.InvalidStateError("the loop cannot wait for itself")
        return asyncio.run_coroutine_threadsafe(self.saver.aget_tuple(config), self._loop).result()
