"""Runs each of an agent's function calls in its session's run, and words the reply."""

from __future__ import annotations

import functools
import inspect
import warnings
from typing import Any

from agent_framework import (
    AgentContext,
    AgentMiddleware,
    AgentResponse,
    Content,
    FunctionInvocationContext,
    FunctionMiddleware,
    FunctionTool,
    MiddlewareTermination,
)
from agent_framework.exceptions import UserInputRequiredException

from onceward.adapters._shared.delivery import Delivery, for_code
from onceward.adapters._shared.pausing import CanPause
from onceward.adapters._shared.reply_data import KEY
from onceward.adapters._shared.signatures import annotated_as, plain
from onceward.adapters.agent_framework._foreign import CallNext, ForeignCall, only_governed
from onceward.adapters.agent_framework._history import Conversation
from onceward.turns import ResultRules

_is_annotated = annotated_as(FunctionInvocationContext)
_NOTED = "onceward noted"
"""In a call's metadata: each note ahead of its result, with the answer that it words."""


class OncewardMiddleware(CanPause[AgentContext], AgentMiddleware):
    """Governs an agent's tools. Each session is a run.

        agent = Agent(client, tools=[refund], middleware=[OncewardMiddleware(proxy)])
        await agent.run("Refund order 42.", session=agent.create_session(session_id="ticket-7"))

    Give it to an agent or to `Agent.run`, not to a chat client. Its place in the list makes no
    difference: it governs each attempt that the other function middleware lets through.

    Args:
        proxy: The proxy whose tools the agent calls.
        tools: Governs tools that are not decorated. By each one's name as the model sees it, a
            decorator or the keywords of `Proxy.tool`, as in `{"refund": proxy.once(key="order")}`.
        run_id: The run's id, or a function of the `AgentContext` that gives it. By default it is
            the session's id. An enclosing `proxy.run` wins over it. With no run, governed calls
            are refused.
        scope: The runs that share keys and budgets, given like `run_id`.
        turn: A function of the `AgentContext` that names the request being served, as for
            `Proxy.run`. It is for an agent that is not given the earlier messages of its run, such
            as one of several that share a run.
        consent: Lets a rewind give up an unfinished workflow, as for `Run.restore`.
        workflow, policy, rules, authority: As for `Proxy.run`.
        on_approval: What a call that needs approval does. With "reply", the model is told to wait.
            With "interrupt", the run ends with an approval request, and answering that makes the
            call again.
        brief: Tells the model, in each request, of the calls that a rewind has taken from its
            history. Its next requests then go through, once the user has said something new.

    Raises:
        TypeError, ValueError: An option is not valid.
    """

    async def process(self, context: AgentContext, call_next: CallNext) -> None:
        """The framework calls this for each `Agent.run`."""
        conversation = Conversation(self._adapter, context)
        # A middleware further out may run the agent again with the same context.
        others = [
            each
            for each in context.client_kwargs.get("middleware", ())
            if not (
                isinstance(each, Conversation | _Ending | _Calls) and each.adapter is self._adapter
            )
        ]
        # The first sees messages before they are trimmed, and the last sees arguments as they run.
        chain = [conversation, _Ending(conversation), *others, _Calls(conversation, self._pauses)]
        context.client_kwargs = {**context.client_kwargs, "middleware": chain}

        def check(response: AgentResponse[Any]) -> AgentResponse[Any]:
            contents = (each for message in response.messages for each in message.contents)
            if not conversation.has_followed and any(c.type == "function_result" for c in contents):
                warnings.warn(
                    "this agent's tools ran ungoverned, unless a middleware answered in its place: "
                    "its chat client did not run the middleware in client_kwargs",
                    stacklevel=2,
                )
            conversation.note_end(response.messages)
            return response

        if context.stream:
            context.stream_result_transforms.append(check)
        await call_next()
        if isinstance(context.result, AgentResponse):
            check(context.result)


class _Ending(FunctionMiddleware):
    """A result on which another middleware ends the run goes to the program, so it has no note."""

    def __init__(self, conversation: Conversation) -> None:
        self.adapter = conversation.adapter

    async def process(self, context: FunctionInvocationContext, call_next: CallNext) -> None:
        try:
            with only_governed(context.function, self.adapter.tools):
                await call_next()
        except MiddlewareTermination:
            for note, answer in context.metadata.get(_NOTED, ()):
                result = context.result if isinstance(context.result, list) else []
                if any(each is note for each in result):
                    bare = for_code(answer._replace(value=[c for c in result if c is not note]))
                    context.result = bare.note if bare.refused else bare.value
            raise
        finally:
            context.metadata.pop(_NOTED, None)


class _Calls(FunctionMiddleware):
    def __init__(self, conversation: Conversation, pauses: bool) -> None:
        self.adapter, self._conversation = conversation.adapter, conversation
        self._pauses = pauses

    async def process(self, context: FunctionInvocationContext, call_next: CallNext) -> None:
        name = context.function.name
        self.adapter.check_function(name, context.function.func)
        self.adapter.check_namesake(name, context.function.func or context.function.description)
        turn, index = await self._conversation.turn_of(context)
        aanswer = functools.partial(
            turn.aanswer,
            index,
            context=_is_injected,
            not_sent=UserInputRequiredException,
        )
        # The agent and its run may each have a middleware that names the tool.
        claim = f"onceward {id(self.adapter.proxy)}"
        if name in self.adapter.tools and context.metadata.setdefault(claim, self) is self:
            aanswer = functools.partial(aanswer, is_error=_is_error)
            answer = await ForeignCall(context, call_next).answer(aanswer, self.adapter.tools[name])
        else:

            async def run() -> Any:
                await call_next()
                return context.result

            answer = await Delivery(_is_error, rules=_RULES).aanswer(aanswer, run)
        if not (answer.refused or answer.note):
            return
        data = {KEY: dict(answer.data)} if answer.data else {}
        if self._pauses and "request_id" in answer.data:
            context.result = _approval_request(context, data)
            raise MiddlewareTermination
        note = Content.from_text(answer.note, additional_properties=data)
        if answer.refused:
            context.result = [note] if data else answer.note
        else:
            context.metadata.setdefault(_NOTED, []).append((note, answer))
            context.result = [note, *FunctionTool.parse_result(context.result)]


def _approval_request(context: FunctionInvocationContext, data: dict[str, Any]) -> Content:
    call_id, given = context.metadata["call_id"], context.arguments
    occurrence = context.metadata.get("function_call_occurrence_id", call_id)
    call = Content.from_function_call(
        call_id, context.function.name, arguments=plain(given), id=occurrence
    )
    return Content.from_function_approval_request(occurrence, call, additional_properties=data)


def _is_injected(parameter: inspect.Parameter) -> bool:
    unannotated = parameter.name == "ctx" and parameter.annotation is parameter.empty
    return unannotated or _is_annotated(parameter)


def _is_error(result: Any) -> str | None:
    for each in result if isinstance(result, list | tuple) else [result]:
        if isinstance(each, Content) and each.type == "error":
            return each.message or "the tool returned an error"
    return None


_RULES = ResultRules(
    "onceward.adapters.agent_framework", is_error=lambda result, _: _is_error(result)
)
