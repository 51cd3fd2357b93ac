"""Follows the conversation of one `Agent.run`, since a function's middleware is not shown it."""

from __future__ import annotations

import copy
import itertools
import uuid
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import Any

from agent_framework import (
    AgentContext,
    ChatContext,
    ChatMiddleware,
    ChatResponse,
    CompactionProvider,
    FunctionInvocationContext,
    FunctionTool,
    HistoryProvider,
    Message,
)

from onceward.adapters._shared.briefing import without_briefing
from onceward.adapters._shared.schema import Schema
from onceward.adapters._shared.steps import step
from onceward.adapters.agent_framework._messages import (
    calls_in,
    is_answer,
    last_result,
    made_whole,
    read_back,
    stated,
    with_ending,
)
from onceward.adapters.base import Adapter, OpenTurn
from onceward.turns import After, Item, ModelTurn, ToolCall

STATE_KEY = "onceward"
"""In a session's state: for each conversation that a service holds, its latest turn's id."""

_ENDED_ON = "onceward ended on"
"""In a session's state: the latest result after which a run ended with no answer to store."""

_ASKED = "onceward asked"
"""In a run's metadata: the texts that the model first answered, before any loop went on."""


class Conversation(ChatMiddleware):
    """Notes each response of the model, and what the model had been sent."""

    def __init__(self, adapter: Adapter[AgentContext], run: AgentContext) -> None:
        self.has_followed = False
        self.adapter, self._run = adapter, run
        self._state: dict[str, Any] = run.session.state if run.session else {}
        self._providers = getattr(run.agent, "context_providers", ())
        self._is_compacted = any(
            isinstance(each, CompactionProvider) or getattr(each, "skip_excluded", False)
            for each in self._providers
        )
        self._messages: Sequence[Message] = ()
        self._response_id: str | None = None
        self._held: list[Item] = []
        """Stands for what a service holds from before `_messages`."""
        self._own_id: str | None = None
        """A conversation id that is the framework's own. A later middleware loads its history."""

    async def process(self, context: ChatContext, call_next: Callable[[], Awaitable[None]]) -> None:
        self.has_followed = True
        self._check_options((context.options or {}).get("tools") or ())
        sent, held_as = list(context.messages), _conversation_id(context)
        stored = await self._stored_messages() if self._is_compacted else []
        if self.adapter._briefs:
            _instruct(context, await self._briefing(sent, held_as, stored))
        await call_next()
        if held_as and not _conversation_id(context):
            # The id was the framework's own, and a later middleware loaded the history for it.
            sent, held_as = list(context.messages), None

        async def note(response: ChatResponse[Any]) -> ChatResponse[Any]:
            if response.has_internal_conversation_id():
                self._own_id = response.conversation_id
            await self._note(self._whole(sent, held_as, stored), held_as, response)
            return response

        if context.stream:
            context.stream_result_transforms.insert(0, note)  # The first is applied last.
        elif isinstance(context.result, ChatResponse):
            await note(context.result)

    def _whole(
        self, sent: list[Message], held_as: str | None, stored: list[Message]
    ) -> list[Message]:
        whole = sent if held_as else made_whole(sent, stored)
        return self._without_insertions(with_ending(whole, self._state.get(_ENDED_ON)))

    async def _briefing(
        self, sent: list[Message], held_as: str | None, stored: list[Message]
    ) -> str | None:
        if held_as and held_as == self._own_id:
            sent, held_as = [*await self._provided_messages(), *sent], None
        earlier = (item for item, _ in read_back(self._whole(sent, held_as, stored)))
        held = [After(self._latest_in(held_as))] if held_as else []
        return await self._begin(itertools.chain([ModelTurn()], earlier, held)).abriefing()

    def note_end(self, messages: Sequence[Message]) -> None:
        """A history drops an empty answer, and has none if a middleware ended the run."""
        if result := last_result(messages):
            self._state[_ENDED_ON] = result

    def _without_insertions(self, messages: list[Message]) -> list[Message]:
        """Context providers, and a loop around the agent, write in the user's name."""
        texts = {each.text for each in self._run.messages}
        nudges = texts - self._run.metadata.setdefault(_ASKED, texts)
        stores = {_source(each) for each in messages if each.role == "assistant"}
        stores |= {each.source_id for each in self._providers if isinstance(each, HistoryProvider)}
        inserters = {each.source_id for each in self._providers} - stores
        return [
            each
            for each in messages
            if each.role != "user"
            or not (_source(each) in inserters or (nudges and each.text and each.text in nudges))
        ]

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
            calls = [stated(each) for each in calls_in(response.messages)]
            turn = ModelTurn(calls, self._response_id)
            is_running = response.continuation_token is not None
            if not calls and (is_running or not is_answer(response.messages)):
                turn = step(self._response_id)
            earlier = (item for item, _ in read_back(sent))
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
        messages = with_ending(await self._stored_messages(), self._state.get(_ENDED_ON))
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
        earlier = [After(before)] if held_as else (item for item, _ in read_back(messages))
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
        earlier = read_back(messages)
        for item, made in earlier:
            for index, each in enumerate(made):
                if each.id == occurrence if each.id else each.call_id == call_id:
                    assert isinstance(item, ModelTurn)
                    turn, rest = item._replace(id=response_id), (item for item, _ in earlier)
                    return self._begin(itertools.chain([turn], rest, held)), index
        return None

    async def _stored_messages(self) -> list[Message]:
        return [*await self._provided_messages(), *self._run.messages]

    async def _provided_messages(self) -> list[Message]:
        session, stored = self._run.session, list[Message]()
        for provider in self._providers:
            if session and isinstance(provider, HistoryProvider) and provider.load_messages:
                state = session.state.get(provider.source_id)
                if getattr(provider, "skip_excluded", False):  # It still has what was compacted.
                    provider = copy.copy(provider)
                    vars(provider)["skip_excluded"] = False
                stored += await provider.get_messages(session.session_id, state=state)
        return stored


def _instruct(context: ChatContext, briefing: str | None) -> None:
    """A run's requests may share their options, so this takes the place of an earlier briefing."""
    options = context.options if isinstance(context.options, dict) else dict(context.options or {})
    given = options.get("instructions")
    own = without_briefing(given)
    if briefing and own and not isinstance(own, str):  # Some clients take their API's own blocks.
        own = [own, briefing] if isinstance(own, Mapping) else [*own, briefing]
    elif briefing:
        own = f"{own}\n\n{briefing}" if own else briefing
    if own != given:
        options["instructions"], context.options = own or None, options


def _conversation_id(context: ChatContext) -> str | None:
    return (context.options or {}).get("conversation_id")


def _source(message: Message) -> str | None:
    """The context provider that the message came from."""
    source: str | None = (message.additional_properties.get("_attribution") or {}).get("source_id")
    return source
