"""The hook: state the call's turn, run the tool inside it, and give LangGraph the reply."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import functools
import os
import warnings
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from langchain.agents.middleware import AgentMiddleware, ModelRequest, ModelResponse
from langchain_core.messages import SystemMessage, ToolMessage
from langchain_core.tools import BaseTool
from langgraph.config import get_config
from langgraph.errors import GraphInterrupt
from langgraph.prebuilt.tool_node import ToolCallRequest, ToolNode, ToolRuntime
from langgraph.runtime import get_runtime
from langgraph.types import Command, interrupt

from onceward import StoreError
from onceward.adapters._shared.briefing import refuse_brief
from onceward.adapters._shared.delivery import Delivery
from onceward.adapters._shared.pausing import CanPause
from onceward.adapters.base import Answer, OpenTurn
from onceward.adapters.langchain import _format1
from onceward.adapters.langchain._arguments import Context
from onceward.adapters.langchain._calls import Call, check_replies
from onceward.adapters.langchain._messages import (
    MARK,
    NEXT_CALL,
    Messages,
    mark_ending,
    mark_structured_answer,
)
from onceward.adapters.langchain._place import Here, thread_of
from onceward.turns import REFUSALS

Reply = ToolMessage | Command[Any]

LOCATING_THREADS = 32

_TOOLS_NODE = "tools"
"""What `create_agent` calls its tool node, and a `ToolNode` calls itself."""
_BRIEF_BY_HAND = (
    "call briefing(state) in the node that asks the model, on a middleware without brief=True, "
    "and add its text to that request"
)


@functools.cache
def _threads(pid: int) -> ThreadPoolExecutor:
    """Not the loop's own: these wait for the checkpointer, which may need one of those."""
    return ThreadPoolExecutor(LOCATING_THREADS, "onceward-langchain")


async def _locate(turn: OpenTurn) -> None:
    within = contextvars.copy_context().run
    await asyncio.get_running_loop().run_in_executor(_threads(os.getpid()), within, turn.locate)


def _briefed(request: ModelRequest[Any], text: str | None) -> ModelRequest[Any]:
    """A message of its own, since a middleware further in may replace the system prompt."""
    return request.override(messages=[SystemMessage(text), *request.messages]) if text else request


def _noted(response: ModelResponse[Any]) -> ModelResponse[Any]:
    if response.structured_response is not None:
        mark_structured_answer(response.result)
    return response


class OncewardMiddleware(CanPause[ToolCallRequest], AgentMiddleware[Any, Any]):
    """Governs an agent's tools across time travel, resumes, retries and crashes.

        agent = create_agent(model, [pay], middleware=[OncewardMiddleware(proxy)])

    Args:
        proxy: The proxy whose tools the agent calls.
        tools: Governs tools that are not decorated. By each one's name, a decorator or the keywords
            of `Proxy.tool`, as in `{"refund": proxy.once(key="order")}`.
        run_id: The run's id, or a function of the `ToolCallRequest` that gives it. By default, the
            graph's `thread_id`. An enclosing `proxy.run` wins. With no run, governed calls are
            refused.
        scope: The runs that share keys and budgets, given in the same two ways.
        turn: Names the request being served, given in the same two ways. It is for an agent that
            is given no history, and whose user may say the same thing twice.
        consent: Lets time travel give up an unfinished workflow, as for `Run.restore`.
        workflow, policy, rules, authority: As for `Proxy.run`.
        on_approval: What a call that needs approval does. With "reply", the model is told to wait.
            With "interrupt", the thread pauses, and resuming it makes the call again.
        brief: Tells the model, in each request, of the calls that a rewind has taken from its
            history. Its next requests then go through, once the user has said something new.

    Raises:
        TypeError, ValueError: An option is not valid. A `key` or `ignore` in `tools` that names
            no argument raises `ValueError` at the tool's first call, before it runs.
    """

    _has_met_the_model = False

    def tool_node(self, tools: Sequence[BaseTool | Callable[..., Any]], **options: Any) -> ToolNode:
        """A `ToolNode` for a hand-built graph, with both of this middleware's hooks set.

        Args:
            tools, options: Passed to `ToolNode` as they are, whichever options its version has.

        Raises:
            ValueError: The middleware has `brief=True`, which a tool node cannot do.
        """
        refuse_brief(self._adapter._briefs, "a tool node does not ask the model", _BRIEF_BY_HAND)
        return ToolNode(
            tools,
            wrap_tool_call=self.wrap_tool_call,
            awrap_tool_call=self.awrap_tool_call,
            **options,
        )

    def briefing(self, history: Any, *, tool_node: str = _TOOLS_NODE) -> str | None:
        """In the node that asks the model: a note on the calls that its history lacks, or None.

        The run then assumes that the model is told, so add the text to that request.

        Args:
            history: The graph's state, or its list of messages.
            tool_node: The graph's name for the node that will run the model's calls.

        Raises:
            RuntimeError: It was called outside a graph.
            StoreError: The store cannot be used.
        """
        return self._next_turn(history, (), None, tool_node).briefing()

    async def abriefing(self, history: Any, *, tool_node: str = _TOOLS_NODE) -> str | None:
        """Like `briefing`, which explains `history` and `tool_node`, in an async node."""
        return await self._abriefing(history, (), tool_node)

    async def _abriefing(self, state: Any, tools: Sequence[Any], node: str) -> str | None:
        turn = self._next_turn(state, tools, asyncio.get_running_loop(), node)
        await _locate(turn)
        return await turn.abriefing()

    def _next_turn(
        self, state: Any, tools: Sequence[Any], loop: asyncio.AbstractEventLoop | None, node: str
    ) -> OpenTurn:
        """The options that are functions get a request whose call has no name or arguments."""
        try:
            config, graph = get_config(), get_runtime()
        except (RuntimeError, KeyError):
            raise RuntimeError(
                "call briefing inside the graph, in the node that asks the model: only there are "
                "the thread and its checkpoint known"
            ) from None
        runtime: ToolRuntime[Any, Any] = ToolRuntime(
            state=state,
            tool_call_id=None,
            config=config,
            context=graph.context,
            store=graph.store,
            stream_writer=graph.stream_writer,
            tools=[each for each in tools if isinstance(each, BaseTool)],
            execution_info=graph.execution_info,
            server_info=graph.server_info,
        )
        return self._begin(ToolCallRequest(NEXT_CALL, None, state, runtime), loop, node)[0]

    def wrap_model_call(
        self, request: ModelRequest[Any], handler: Callable[[ModelRequest[Any]], ModelResponse[Any]]
    ) -> ModelResponse[Any]:
        """LangChain's hook around the model. It briefs it, and notes a structured answer."""
        check_replies(request.state, self._adapter.tools)
        if self._adapter._briefs:
            self._has_met_the_model = True
            turn = self._next_turn(request.state, request.tools, None, _TOOLS_NODE)
            request = _briefed(request, turn.briefing())
        return _noted(handler(request))

    async def awrap_model_call(
        self,
        request: ModelRequest[Any],
        handler: Callable[[ModelRequest[Any]], Awaitable[ModelResponse[Any]]],
    ) -> ModelResponse[Any]:
        """Like `wrap_model_call`, under `ainvoke` and `astream`."""
        check_replies(request.state, self._adapter.tools)
        if self._adapter._briefs:
            self._has_met_the_model = True
            text = await self._abriefing(request.state, request.tools, _TOOLS_NODE)
            request = _briefed(request, text)
        return _noted(await handler(request))

    def after_agent(self, state: Any, runtime: Any) -> dict[str, Any] | None:
        """LangChain's hook at the end of a run. It marks a tool's reply on which the run ended."""
        return mark_ending(state)

    async def aafter_agent(self, state: Any, runtime: Any) -> dict[str, Any] | None:
        """Like `after_agent`, under `ainvoke` and `astream`."""
        return mark_ending(state)

    def wrap_tool_call(
        self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Reply]
    ) -> Reply:
        """LangChain's hook around one tool call. A refusal is a `ToolMessage`, not an exception."""
        call = self._call(request, None)
        # The call enters the run here too, for a tool that a middleware further in supplies.
        rest = functools.partial(handler, call.guarded())
        answer = Delivery(pauses=(GraphInterrupt,)).answer(
            functools.partial(call.turn.answer, call.index),
            rest,
            context=Context(),
            not_sent=GraphInterrupt,
        )
        return self._reply(request, call, answer)

    async def awrap_tool_call(
        self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Awaitable[Reply]]
    ) -> Reply:
        """Like `wrap_tool_call`, under `ainvoke` and `astream`."""
        call = self._call(request, asyncio.get_running_loop())
        if self._adapter.proxy.tools:
            # A governed call meets these errors again, and no other call should be stopped by them.
            with contextlib.suppress(StoreError, *REFUSALS):
                await _locate(call.turn)
        rest = functools.partial(handler, call.guarded())
        answer = await Delivery(pauses=(GraphInterrupt,)).aanswer(
            functools.partial(call.turn.aanswer, call.index),
            rest,
            context=Context(),
            not_sent=GraphInterrupt,
        )
        return self._reply(request, call, answer)

    def _reply(self, request: ToolCallRequest, call: Call, answer: Answer) -> Reply:
        data = answer.data or call.data
        # On a resume the call has been tried again by now. Whatever value the thread was resumed
        # with is no approval, so it is passed over, and the thread pauses once more.
        while self._pauses and "request_id" in data:
            about = {"tool": request.tool_call["name"], "arguments": request.tool_call["args"]}
            interrupt({MARK: {**data, **about}})
        reply: Reply = call.reply(answer)
        return reply

    def _call(self, request: ToolCallRequest, loop: asyncio.AbstractEventLoop | None) -> Call:
        adapter, tool = self._adapter, request.tool
        if adapter.tools:
            offered = [each.name for each in request.runtime.tools]
            adapter.check_offered([*offered, tool.name] if tool else offered)
        if tool and tool.name in adapter.tools:
            adapter.check_parameters(tool.name, tool.args)
            adapter.check_namesake(tool.name, getattr(tool, "func", None) or tool.description)
        elif tool:
            for body in ("func", "coroutine"):
                adapter.check_function(tool.name, getattr(tool, body, None))
        graph = request.runtime.config.get("metadata", {}).get("ls_integration")
        # An agent that is resumed in a new process also begins with its tools.
        if adapter._briefs and not self._has_met_the_model and graph != "langchain_create_agent":
            warnings.warn(f"brief=True briefs nobody here; {_BRIEF_BY_HAND}", stacklevel=2)
        turn, messages, here = self._begin(request, loop)
        return Call(adapter, request, turn, messages, here.mark)

    def _begin(
        self,
        request: ToolCallRequest,
        loop: asyncio.AbstractEventLoop | None,
        node: str | None = None,
    ) -> tuple[OpenTurn, Messages, Here]:
        direct = {each.name for each in request.runtime.tools if each.return_direct}
        messages = Messages(request.state, request.tool_call, direct)
        here = Here(request, messages, loop, node)
        turn = self._adapter.turn(
            request,
            messages.history(here.has_ended_on),
            default_run_id=thread_of(request),
            inherited=functools.partial(_format1.inherited, here),
            lane=here.lane,
        )
        return turn, messages, here
