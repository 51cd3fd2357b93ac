"""The hook: settle where the conversation stands, run the tool there, and word the reply."""

from __future__ import annotations

import asyncio
import contextvars
import functools
import os
import threading
import weakref
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Unpack

from langchain.agents.middleware import AgentMiddleware
from langchain_core.messages import ToolMessage
from langchain_core.tools import BaseTool
from langgraph.prebuilt.tool_node import ToolCallRequest, ToolNode
from langgraph.types import Command

from onceward import Authority, Proxy, StoreError
from onceward.adapters._shared.runs import RunOptions, ToolOptions, govern_foreign, opened
from onceward.adapters._shared.signatures import check_names, warn_of_near_misses
from onceward.adapters._shared.wording import REFUSALS
from onceward.adapters.langchain._calls import ToolCall
from onceward.adapters.langchain._conversation import Conversation
from onceward.adapters.langchain._rewinds import Position, settle
from onceward.adapters.langchain._travel import Travel, thread_of

Reply = ToolMessage | Command[Any]

SETTLING_THREADS = 32

_locks: weakref.WeakValueDictionary[object, threading.Lock] = weakref.WeakValueDictionary()
_locks_lock = threading.Lock()


def _lock_for(proxy: Proxy, run_id: str | None) -> threading.Lock:
    """Parallel calls take turns to look for a rewind, so that only the first one restores."""
    with _locks_lock:
        return _locks.setdefault((os.getpid(), id(proxy), run_id), threading.Lock())


@functools.cache
def _threads(pid: int) -> ThreadPoolExecutor:
    """Not the loop's own: these wait for the checkpointer, which may need one of those."""
    return ThreadPoolExecutor(SETTLING_THREADS, "onceward-langchain")


class OncewardMiddleware(AgentMiddleware[Any, Any]):
    """Makes an agent's tools run once across time travel, resumes, retries and crashes.

    tools: for each tool that is not decorated, by name, the keywords of `Proxy.tool`.
    run_id: a name, or a function of the `ToolCallRequest`. By default, the `thread_id`.
    consent: lets time travel give up an unfinished workflow, as in `run.restore`.
    The other keywords are those of `Proxy.run`. An enclosing `proxy.run` wins over them.
    """

    def __init__(
        self,
        proxy: Proxy,
        *,
        tools: ToolOptions | None = None,
        run_id: str | Callable[[ToolCallRequest], str] | None = None,
        consent: bool | Authority | Sequence[bool | Authority] = False,
        **run: Unpack[RunOptions],
    ) -> None:
        super().__init__()
        if not isinstance(proxy, Proxy):
            raise TypeError(f"expected a Proxy, not {type(proxy).__name__}")
        given = list(consent) if isinstance(consent, list | tuple) else [consent]
        if not all(isinstance(each, bool | Authority) for each in given):
            raise TypeError("consent takes True, an Authority, or a list of them")
        # Bad options fail here and not at the first call. Nothing is opened yet.
        proxy.run("any" if run_id is None or callable(run_id) else run_id, **run)
        self._proxy = proxy
        self._foreign = dict(tools or {})
        self._stand_ins = govern_foreign(proxy, tools)
        self._run_id = run_id
        self._consent = consent
        self._options = run

    def tool_node(self, tools: Sequence[BaseTool | Callable[..., Any]], **options: Any) -> ToolNode:
        """A `ToolNode` for a hand-built graph, with both of this middleware's hooks set."""
        return ToolNode(
            tools,
            wrap_tool_call=self.wrap_tool_call,
            awrap_tool_call=self.awrap_tool_call,
            **options,
        )

    def wrap_tool_call(
        self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Reply]
    ) -> Reply:
        call = self._call(request)
        try:
            with call.at(self._position(call, None)) as guarded:
                reply = handler(guarded)
        except REFUSALS as error:
            reply = call.refusal(error)
        return call.annotated(reply)

    async def awrap_tool_call(
        self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Awaitable[Reply]]
    ) -> Reply:
        call = self._call(request)
        try:
            loop, within = asyncio.get_running_loop(), contextvars.copy_context().run
            position = await loop.run_in_executor(
                _threads(os.getpid()), within, self._position, call, loop
            )
            with call.at(position) as guarded:
                reply = await handler(guarded)
        except REFUSALS as error:
            reply = call.refusal(error)
        return call.annotated(reply)

    def _call(self, request: ToolCallRequest) -> ToolCall:
        if self._foreign:
            warn_of_near_misses(self._foreign, [each.name for each in request.runtime.tools])
        if (tool := request.tool) and tool.name in self._foreign:
            check_names(tool.name, self._foreign[tool.name], tool.args)
        return ToolCall(self._proxy, self._stand_ins, request)

    def _position(self, call: ToolCall, loop: asyncio.AbstractEventLoop | None) -> Position | None:
        """None for a tool that is not governed itself, and for which no run can be opened."""
        if call.is_governed or self._proxy.current_run():
            return self._settled(call.request, call.conversation, loop)
        try:
            if self._proxy.tools:
                return self._settled(call.request, call.conversation, loop)
        except (StoreError, *REFUSALS) as error:
            call.obstacle = error
        return None

    def _settled(
        self,
        request: ToolCallRequest,
        conversation: Conversation,
        loop: asyncio.AbstractEventLoop | None,
    ) -> Position:
        enclosing = self._proxy.current_run()
        run_id = enclosing.id if enclosing else self._named(request)
        travel = Travel(request, conversation, loop)

        def attempt() -> Position:
            with opened(self._proxy, lambda: run_id, self._options) as run:
                return settle(self._proxy, run, travel, self._consent)

        with _lock_for(self._proxy, run_id):
            position = attempt()
            # Another process may have restored the run just after it was opened here.
            return position if position.visit or enclosing else attempt()

    def _named(self, request: ToolCallRequest) -> str | None:
        if callable(self._run_id):
            return self._run_id(request)
        return self._run_id or thread_of(request)
