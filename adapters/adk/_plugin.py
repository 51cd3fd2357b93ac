"""Runs each of an app's tool calls in its session's run, and makes ADK's kind of reply."""

from __future__ import annotations

import functools
from collections import Counter
from typing import Any
from urllib.parse import quote

from google.adk.agents import InvocationContext
from google.adk.events import Event
from google.adk.models.llm_request import LlmRequest
from google.adk.plugins import BasePlugin
from google.adk.tools.base_tool import BaseTool
from google.adk.tools.tool_context import ToolContext

from onceward.adapters._shared.delivery import Delivery
from onceward.adapters._shared.pausing import CanPause
from onceward.adapters._shared.reply_data import KEY, Waiting
from onceward.adapters.adk import _replies, _results, _tools
from onceward.adapters.adk._foreign import answer_foreign
from onceward.adapters.adk._history import mark_ending, note_agent, position_of


def _run_id_of(context: ToolContext) -> str:
    """A session's id is unique only within its app and its user."""
    parts = context.session.app_name, context.session.user_id, context.session.id
    return "/".join(quote(part, safe="@:+") for part in parts)


class OncewardPlugin(CanPause[ToolContext], BasePlugin):
    """Governs the tools of every agent in an app. Each session is a run.

        app = App(name="shop", root_agent=agent, plugins=[OncewardPlugin(proxy)])

    Its place among the plugins makes no difference: it moves to the front, and answers no call.

    Args:
        proxy: The proxy whose tools the agents call.
        tools: Governs tools that are not decorated. By each one's name as the model sees it, a
            decorator or the keywords of `Proxy.tool`, as in `{"refund": proxy.once(key="order")}`.
        run_id: The run's id, or a function of the `ToolContext` that gives it. By default it is
            `APP/USER/SESSION`. An enclosing `proxy.run` wins over it.
        scope: The runs that share keys and budgets, given like `run_id`.
        turn: A function of the `ToolContext` that names the request being served, as for
            `Proxy.run`. It is needed only if the session does not keep the conversation.
        consent: Lets a rewind give up an unfinished workflow, as for `Run.restore`.
        workflow, policy, rules, authority: As for `Proxy.run`.
        on_approval: What a call that needs approval does. With "reply", the model is told to wait.
            With "interrupt", ADK asks for a confirmation, and resuming makes the call again.
        brief: Tells the model, in each request, of the calls that a rewind has taken from its
            history. Its next requests then go through, once the user has said something new.

    Raises:
        TypeError, ValueError: An option is not valid.
    """

    def _set_up(self) -> None:
        BasePlugin.__init__(self, name=_tools.PLUGIN_NAME)
        self._names_are_checked = not self._adapter.tools
        self._held = Waiting()
        self._twins_started = Counter[tuple[object, ...]]()

    async def before_run_callback(self, *, invocation_context: InvocationContext) -> None:
        """ADK calls this. The plugin gets ahead of any code that could run a tool."""
        _tools.put_first(self, invocation_context)
        _tools.hook(_tools.held_tools(invocation_context), self._adapter.tools)

    async def before_model_callback(
        self, *, callback_context: ToolContext, llm_request: LlmRequest
    ) -> None:
        """ADK calls this, with the tools that toolsets have made. It adds any briefing."""
        _tools.hook(llm_request.tools_dict.values(), self._adapter.tools)
        if self._adapter._briefs:
            history, lane, _ = position_of(None, callback_context)
            run_id = _run_id_of(callback_context)
            turn = self._adapter.turn(callback_context, history, default_run_id=run_id, lane=lane)
            if text := await turn.abriefing():
                llm_request.append_instructions([text])

    async def before_tool_callback(
        self, *, tool: BaseTool, tool_args: dict[str, Any], tool_context: ToolContext
    ) -> None:
        """ADK calls this. It never answers a call, so other plugins and callbacks all run."""
        if not self._names_are_checked:
            self._names_are_checked, offered = True, {tool.name}
            async for each in _tools.app_tools(tool_context):
                offered.add(each.name)
                _tools.hook([each], self._adapter.tools)
                if offered >= self._adapter.tools.keys():
                    break
            self._adapter.check_offered(offered)
        self._adapter.check_function(tool.name, getattr(tool, "func", None))
        self._adapter.check_namesake(tool.name, getattr(tool, "func", tool.description))
        await _tools.check_inner_agent(tool, tool_context, self._adapter.tools)
        if tool.name in self._adapter.tools and _tools.is_streamed(tool, tool_context):
            raise TypeError(
                f"{tool.name} cannot be governed through tools=, because in a live session it runs "
                "after its call has returned. Put its effect in a decorated function"
            )
        note_agent(tool_context)
        _tools.begin_call(tool, tool_context)

    async def after_tool_callback(
        self, *, tool: BaseTool, tool_args: dict[str, Any], tool_context: ToolContext, result: Any
    ) -> None:
        """ADK calls this. It changes no result.

        Raises:
            RuntimeError: ADK has run the tool without calling its `run_async`.
        """
        # ADK's own answers, as to a call that needs confirmation, are errors.
        is_adks = isinstance(result, dict) and "error" in result
        is_live = tool.name == "stop_streaming" or _tools.is_streamed(tool, tool_context)
        if not (is_adks or is_live):
            _tools.check_reached(self, tool_context, self._adapter.tools)

    async def on_event_callback(
        self, *, invocation_context: InvocationContext, event: Event
    ) -> None:
        """ADK calls this. It adds replies' data, and takes our notes out of a final response."""
        _results.note_event(event)
        _replies.strip_final(event)
        calls = (each.id for each in event.get_function_responses())
        if data := {
            id: held for id in calls if (held := self._held.take((event.invocation_id, id)))
        }:
            event.custom_metadata = {**(event.custom_metadata or {}), KEY: data}
        mark_ending(event, invocation_context)

    async def _govern(
        self, tool: BaseTool, arguments: dict[str, Any], context: ToolContext, run: _tools.RunTool
    ) -> Any:
        call = _tools.call_of(context) or _tools.Call(tool.name)
        history, lane, indexes = position_of(call.name, context)
        call.index = self._take(indexes, context) if call.index is None else call.index
        indexes = indexes if call.name == tool.name else []  # Another tool's result goes to code.
        turn = self._adapter.turn(context, history, default_run_id=_run_id_of(context), lane=lane)
        is_foreign = tool.name in self._adapter.tools
        aanswer = functools.partial(
            turn.aanswer,
            call.index,
            context=_tools.is_injected,
            not_sent=(_results.Paused, *_results.INTERRUPTS),
        )
        reader = _results.ResultReader(tool, arguments, context, is_foreign)
        with reader.listening():
            if is_foreign:
                aanswer = functools.partial(aanswer, is_error=reader.is_error)
                answer = await answer_foreign(self._adapter, aanswer, tool, arguments, run)
            else:
                delivery = Delivery(reader.is_error, _results.INTERRUPTS, _results.RULES)
                answer = await delivery.aanswer(aanswer, functools.partial(run, arguments))
        self._held.put((context.invocation_id, context.function_call_id), answer.data)
        can_pause = indexes and context.tool_confirmation is None  # ADK asks once for each call.
        if self._pauses and can_pause and "request_id" in answer.data:
            context.request_confirmation(hint=answer.note, payload={KEY: dict(answer.data)})
            context.actions.skip_summarization = True
        return _replies.reply(answer, tool, context) if indexes else _replies.for_node(answer)

    def _take(self, indexes: list[int], context: ToolContext) -> int:
        """Calls that a model gave one id cannot be told apart, but ADK starts them in order."""
        if len(indexes) < 2:
            return indexes[0] if indexes else 0
        twins = context.invocation_id, context.branch, context.function_call_id, *indexes
        started = self._twins_started.pop(twins, 0)
        if started + 1 < len(indexes):
            self._twins_started[twins] = started + 1
        return indexes[started]
