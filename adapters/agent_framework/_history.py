"""Follows the conversation of one `Agent.run`, since a function's middleware is not shown it."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from typing import Any

from agent_framework import (
    AgentContext,
    ChatContext,
    ChatMiddleware,
    ChatResponse,
    CompactionProvider,
    Content,
    FunctionInvocationContext,
    FunctionTool,
    HistoryProvider,
    Message,
)

from onceward.adapters._shared.schema import Schema
from onceward.adapters.base import Adapter, OpenTurn
from onceward.turns import After, Item, ModelTurn, ToolCall, UserMessage

STATE_KEY = "onceward"
"""In a session's state: for each conversation that a service holds, its latest turn's id."""


class Conversation(ChatMiddleware):
    """Notes each response of the model, and what the model had been sent."""

    def __init__(self, adapter: Adapter[AgentContext], run: AgentContext) -> None:
        self.adapter, self._run = adapter, run
        self._state: dict[str, Any] = run.session.state if run.session else {}
        self._providers = getattr(run.agent, "context_providers", ())
        self._is_compacted = any(isinstance(each, CompactionProvider) for each in self._providers)
        self._messages: Sequence[Message] = ()
        self._response_id: str | None = None
        self._held: list[Item] = []
        """Stands for what a service holds from before `_messages`."""

    async def process(self, context: ChatContext, call_next: Callable[[], Awaitable[None]]) -> None:
        self._check_options((context.options or {}).get("tools") or ())
        sent, held_as = list(context.messages), _conversation_id(context)
        stored = await self._stored_messages() if self._is_compacted else []
        await call_next()
        if held_as and not _conversation_id(context):
            # The id was the framework's own, and a later middleware loaded the history for it.
            sent, held_as = list(context.messages), None

        async def note(response: ChatResponse[Any]) -> ChatResponse[Any]:
            await self._note(sent if held_as else _made_whole(sent, stored), held_as, response)
            return response

        if context.stream:
            context.stream_result_transforms.insert(0, note)  # The first is applied last.
        elif isinstance(context.result, ChatResponse):
            await note(context.result)

    def _check_options(self, offered: Iterable[object]) -> None:
        """Only here are all the tools known, those of MCP servers included."""
        functions = {each.name: each for each in offered if isinstance(each, FunctionTool)}
        for name in functions.keys() & self.adapter.tools.keys():
            self.adapter.check_parameters(name, Schema(functions[name].parameters()).names)
        self.adapter.check_offered(functions)

    def _begin(self, history: Iterable[Item]) -> OpenTurn:
        session_id = self._run.session.session_id if self._run.session else None
        return self.adapter.turn(self._run, history, default_run_id=session_id)

    async def _note(
        self, sent: list[Message], held_as: str | None, response: ChatResponse[Any]
    ) -> None:
        self._messages, self._held = [*sent, *response.messages], []
        if held_as:
            self._held = [After(self._latest_in(held_as))]
        self._response_id = None
        if (
            now_held_as := response.conversation_id
        ) and not response.has_internal_conversation_id():
            # A service either names each response, or keeps one id for the whole conversation.
            is_its_own = now_held_as == response.response_id or held_as not in (None, now_held_as)
            self._response_id = now_held_as if is_its_own else uuid.uuid4().hex
            self._remember(now_held_as, self._response_id)
            calls = [_stated(each) for each in _calls(response.messages)]
            turn = ModelTurn(calls, self._response_id)
            earlier = (item for item, _ in _read_back(sent))
            await self._begin(itertools.chain([turn], earlier, self._held)).akeep()

    def _latest_in(self, held_as: str) -> str:
        return str(self._state.get(STATE_KEY, {}).get(held_as, held_as))

    def _remember(self, held_as: str, latest: str) -> None:
        """An agent inside a tool may share the state, so other conversations are left in it."""
        if latest != held_as:
            self._state[STATE_KEY] = {**self._state.get(STATE_KEY, {}), held_as: latest}

    async def turn_of(self, call: FunctionInvocationContext) -> tuple[OpenTurn, int | ToolCall]:
        """The turn that made the call, and the call's place in it."""
        if found := self._find(call, self._messages, self._held, self._response_id):
            return found
        # An approved call runs before the model is asked anything in this run.
        messages = await self._stored_messages()
        options = {**getattr(self._run.agent, "default_options", {}), **(self._run.options or {})}
        held_as = self._run.session and self._run.session.service_session_id
        held_as = held_as or options.get("conversation_id")
        if not isinstance(held_as, str):
            if found := self._find(call, messages, [], None):
                return found
            held_as = None
        # The turn is out of sight, so the approved calls are stated as one that follows it.
        before = self._latest_in(held_as).removesuffix(" approved") if held_as else ""
        turn = ModelTurn([ToolCall(before, "approved", {}, True)], f"{before} approved")
        if held_as:
            self._remember(held_as, f"{before} approved")
        earlier = [After(before)] if held_as else (item for item, _ in _read_back(messages))
        opened = self._begin(itertools.chain([turn], earlier))
        await opened.akeep()
        return opened, ToolCall(call.metadata.get("call_id", ""), call.function.name, {})

    def _find(
        self,
        call: FunctionInvocationContext,
        messages: Sequence[Message],
        held: list[Item],
        response_id: str | None,
    ) -> tuple[OpenTurn, int] | None:
        # Models repeat their call ids, so the framework gives each call one of its own as well.
        occurrence = call.metadata.get("function_call_occurrence_id")
        call_id = call.metadata.get("call_id")
        earlier = _read_back(messages)
        for item, made in earlier:
            for index, each in enumerate(made):
                if each.id == occurrence if each.id else each.call_id == call_id:
                    assert isinstance(item, ModelTurn)
                    turn, rest = item._replace(id=response_id), (item for item, _ in earlier)
                    return self._begin(itertools.chain([turn], rest, held)), index
        return None

    async def _stored_messages(self) -> list[Message]:
        session, stored = self._run.session, list[Message]()
        for provider in self._providers:
            if session and isinstance(provider, HistoryProvider) and provider.load_messages:
                state = session.state.get(provider.source_id)
                stored += await provider.get_messages(session.session_id, state=state)
        return [*stored, *self._run.messages]


def _conversation_id(context: ChatContext) -> str | None:
    return (context.options or {}).get("conversation_id")


def _calls(messages: Iterable[Message]) -> list[Content]:
    contents = (each for message in messages for each in message.contents)
    return [each for each in contents if each.type == "function_call"]


def _made_whole(sent: list[Message], stored: list[Message]) -> list[Message]:
    """The messages, with any stored calls that compaction has kept from the model."""

    def ids(messages: Iterable[Message]) -> set[tuple[str, str | None, str | None]]:
        contents = (each for message in messages for each in message.contents)
        kinds = "function_call", "function_result"
        return {(each.type, each.id, each.call_id) for each in contents if each.type in kinds}

    if (known := ids(stored)) <= ids(sent):
        return sent
    return [*stored, *itertools.dropwhile(lambda message: ids([message]) <= known, sent)]


def _stated(call: Content, replied: bool = False) -> ToolCall:
    return ToolCall(call.call_id or "", call.name or "", call.arguments, replied)


def _read_back(messages: Sequence[Message]) -> Iterator[tuple[Item, list[Content]]]:
    """Newest first, each item with the calls that it states."""
    replies: set[str | None] = set()
    for role, neighbours in itertools.groupby(reversed(messages), key=lambda each: each.role):
        group = list(neighbours)
        contents = [each for message in group for each in message.contents]
        # The framework writes a result with an exception itself, for a call that gave none.
        replies |= {c.call_id for c in contents if c.type == "function_result" and not c.exception}
        if role == "assistant":
            made = _calls(reversed(group))
            if made or any(each.type == "text" for each in contents):
                yield ModelTurn([_stated(each, each.call_id in replies) for each in made]), made
            replies -= {each.call_id for each in made}
        elif role == "user":
            for message in group:
                if any(not each.type.startswith("function_") for each in message.contents):
                    yield UserMessage(message.text), []
