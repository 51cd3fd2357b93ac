"""Whether an earlier visit is part of this call's past, or was given up by time travel."""

from __future__ import annotations

import asyncio
import contextlib
import enum
import time
from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import BaseCheckpointSaver, CheckpointTuple
from langgraph.prebuilt.tool_node import ToolCallRequest

from onceward.adapters.langchain._conversation import Conversation, digest
from onceward.adapters.langchain._line import Place, Visit

MAX_PATH_GRAPHS = 5
"""Subgraphs that are nested deeper share a path, as a checkpoint's name is limited in length."""
SAVE_WAIT_SECONDS = 5.0
"""By default LangGraph saves in the background. Past this wait, the messages alone decide."""
FIRST_SAVE_WAIT_SECONDS = 0.25
"""For a parent graph with no checkpoint yet, which more likely has another saver, or none."""
SAVE_POLL_SECONDS = 0.005

# LangGraph has no public names for these. Without them, too, the messages alone decide.
_CHECKPOINTER = "__pregel_checkpointer"
_DURABILITY = "__pregel_durability"

enclosing_visits: ContextVar[tuple[str, ...]] = ContextVar("onceward_visits", default=())
"""For an agent that runs inside another's tool, the keys of the visits around it."""


class Standing(enum.Enum):
    SAME = "this visit: a parallel call, a retry or a resume"
    PAST = "the graph went on from it"
    BESIDE = "a parallel subgraph, or another conversation"
    GIVEN_UP = "the graph went back to before its results"


def thread_of(request: ToolCallRequest) -> str | None:
    thread = request.runtime.config.get("configurable", {}).get("thread_id")
    return None if thread in (None, "") else str(thread)


def _graphs_around(configurable: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Each enclosing graph's namespace and checkpoint, outermost first.

    After time travel into a subgraph, the map also holds the one that was asked for.
    """
    task = configurable.get("checkpoint_ns", "")
    by_depth: dict[int, tuple[str, str]] = {}
    for namespace, at in (configurable.get("checkpoint_map") or {}).items():
        depth = namespace.count("|") + bool(namespace)
        if depth <= task.count("|") and (depth not in by_depth or task.startswith(f"{namespace}|")):
            by_depth[depth] = namespace, at
    return [by_depth[depth] for depth in sorted(by_depth)]


class Travel:
    """Compares visits with one tool call: by marks, then by checkpoints, then by messages."""

    def __init__(
        self,
        request: ToolCallRequest,
        conversation: Conversation,
        loop: asyncio.AbstractEventLoop | None,
    ) -> None:
        self.conversation = conversation
        config = request.runtime.config
        self._configurable = configurable = config.get("configurable", {})
        saver = configurable.get(_CHECKPOINTER)
        self._saver = saver if isinstance(saver, BaseCheckpointSaver) else None
        self._loop = loop
        self._loaded: dict[tuple[str, str], CheckpointTuple | None] = {}
        self._marked = {mark.visit for mark in conversation.marks}
        self._graphs = _graphs_around(configurable)[:MAX_PATH_GRAPHS]
        thread = thread_of(request)
        self.place = Place(
            int(config.get("metadata", {}).get("langgraph_step", 0)),
            conversation.turn or digest(request.tool_call["id"]),
            digest(conversation.prompts) if conversation.prompts else "",
            digest(thread, conversation.opening) if conversation.opening else "",
            tuple((digest(thread, namespace), at) for namespace, at in self._graphs),
        )

    def standing(self, visit: Visit, *, idle: bool) -> Standing:
        """An `idle` visit left nothing in the record. Most are for tools that are not governed."""
        here, there = self.place, visit.place
        if (there.turn, there.path) == (here.turn, here.path):
            return Standing.SAME
        if visit.key in self._marked:
            return Standing.PAST
        is_around = visit.key in enclosing_visits.get()
        if is_around or (idle and there.turn in self.conversation.answered):
            found = Standing.PAST
        else:
            found = self._by_checkpoints(there) or self._by_messages(there)
        # The model has not heard of that visit's refused restore, so it is asked for again.
        return Standing.BESIDE if found is Standing.PAST and idle and visit.refused else found

    def _by_checkpoints(self, there: Place) -> Standing | None:
        here = self.place
        if not (here.path and there.path):
            return None
        for depth, (ours, theirs) in enumerate(zip(here.path, there.path, strict=False)):
            if ours[0] != theirs[0]:
                return Standing.BESIDE if depth else None
            if ours != theirs:
                return self._by_descent(*self._graphs[depth], earlier=theirs[1])
        return Standing.PAST if len(there.path) < len(here.path) else Standing.BESIDE

    def _by_descent(self, namespace: str, current: str, *, earlier: str) -> Standing | None:
        """None unless both checkpoints are saved. Their ids grow with time."""
        if self._saver is None or self._configurable.get(_DURABILITY) == "exit":
            return None
        child = self._load(namespace, current, wait=True)
        if child is None or self._load(namespace, earlier) is None:
            return None
        while child and child.parent_config:
            parent = child.parent_config["configurable"]["checkpoint_id"]
            if parent == earlier:
                # Any other source starts from that checkpoint without finishing its tasks.
                finished = child.metadata.get("source") == "loop"
                return Standing.PAST if finished else Standing.GIVEN_UP
            if parent < earlier:
                break
            child = self._load(namespace, parent)
        return Standing.GIVEN_UP if child else None

    def _by_messages(self, there: Place) -> Standing:
        here, saved = self.place, self._saver is not None
        if there.turn == here.turn:
            # A crash lost the checkpoint but kept the model's message. A fork would add a step.
            resumed = saved and there.step == here.step and there.opening == here.opening
            return Standing.SAME if resumed else Standing.GIVEN_UP
        if there.turn in self.conversation.answered:
            return Standing.PAST
        starts_over = here.prompt and there.prompt == here.prompt and here.step <= there.step + 1
        cut_short = here.opening and there.opening == here.opening and (saved or self._marked)
        return Standing.GIVEN_UP if starts_over or cut_short else Standing.BESIDE

    def _load(self, namespace: str, at: str, wait: bool = False) -> CheckpointTuple | None:
        if (namespace, at) not in self._loaded:
            found = None
            # A saver may lack the method, or refuse to block its own loop.
            with contextlib.suppress(NotImplementedError, asyncio.InvalidStateError):
                found = self._get(namespace, at)
                if wait and not found:
                    found = self._awaited(namespace, at)
            # A saver that keeps only its latest checkpoint answers with that one.
            self._loaded[namespace, at] = found if found and found.checkpoint["id"] == at else None
        return self._loaded[namespace, at]

    def _awaited(self, namespace: str, at: str) -> CheckpointTuple | None:
        expected = namespace == self._graphs[-1][0] or self._get(namespace, None)
        deadline = time.monotonic() + (SAVE_WAIT_SECONDS if expected else FIRST_SAVE_WAIT_SECONDS)
        while not (found := self._get(namespace, at)) and time.monotonic() < deadline:
            time.sleep(SAVE_POLL_SECONDS)
        return found

    def _get(self, namespace: str, at: str | None) -> CheckpointTuple | None:
        assert self._saver is not None
        thread = self._configurable.get("thread_id")
        config: RunnableConfig = {
            "configurable": {"thread_id": thread, "checkpoint_ns": namespace, "checkpoint_id": at}
        }
        if self._loop is None:
            return self._saver.get_tuple(config)
        return asyncio.run_coroutine_threadsafe(self._saver.aget_tuple(config), self._loop).result()
