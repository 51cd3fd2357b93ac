"""Reads a session's events as a conversation's turns.

Agents that run side by side each write on a branch of the session. Each branch is a lane, whose
history is its own turns and the user's messages.

| the event | is |
|---|---|
| an agent's function calls, but for those with which ADK pauses | a turn |
| an agent's text or media, unless code or a provider's tool follows it | its answer |
| a response that is empty, cut off or blocked | an answer too, though ADK gives it an error code |
| a function's response, whoever posts it | a reply, unless it only holds a pause's place |
| the user's text or media, outside any node | the user |
| an error in a node | the end of an attempt, whose turns the next one may not be shown |
| anything else, such as a thought, a summary or a change of state | passed over |
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import NamedTuple

from google.adk.agents import BaseAgent, InvocationContext, LoopAgent, SequentialAgent
from google.adk.events import Event, get_active_events
from google.adk.tools.tool_context import ToolContext
from google.genai import types

from onceward.adapters._shared.briefing import is_briefing
from onceward.turns import Item, Lane, ModelTurn, Relation, ToolCall, UserMessage

_ASKS_THE_CLIENT = ("adk_request_confirmation", "adk_request_credential", "adk_request_input")
"""Calls that ADK writes in the model's name, to pause an invocation."""

_ENDED = "onceward_ended"
"""In an event's `custom_metadata`: whether its result ends the run, and not just an agent.
Without it, `skip_summarization` says so."""

_at_work = weakref.WeakValueDictionary[tuple[str, str, str], InvocationContext]()
"""The context of each agent that has called a tool, by its invocation, name and branch."""

_ASIDES = ("thought", "thought_signature", "part_metadata")

_ENDINGS = (
    *("STOP", "MODEL_RETURNED_NO_CONTENT", "MAX_TOKENS", "SAFETY", "RECITATION", "LANGUAGE"),
    *("BLOCKLIST", "PROHIBITED_CONTENT", "SPII", "MODEL_ARMOR", "JAILBREAK", "NO_IMAGE"),
    *("IMAGE_SAFETY", "IMAGE_PROHIBITED_CONTENT", "IMAGE_RECITATION"),
)
"""The model has had its say. After any other error, such as a malformed call, it had more to do."""


class _Entry(NamedTuple):
    item: ModelTurn | UserMessage
    branch: str = ""
    place: str = ""
    """For a turn with calls: its invocation, its branch, and its event's id or its node's path."""
    user_spoke_since: bool = False


class Position(NamedTuple):
    """Where a call stands, in the terms of `Adapter.turn` and `OpenTurn.aanswer`."""

    history: list[Item]
    lane: Lane
    indexes: list[int]
    """Several if the model made equal calls under one id, and none for a workflow's tool node."""


def note_agent(context: ToolContext) -> None:
    """Call this before a tool is run. Events come with the root's context, and not this one."""
    own = context._invocation_context  # The public method gives a copy, which would not change.
    _at_work[context.invocation_id, context.agent_name, context.branch or ""] = own


def mark_ending(event: Event, invocation: InvocationContext) -> None:
    """Call this before an event is stored, since the agents may be others when it is read."""
    own = _at_work.get((event.invocation_id, event.author, event.branch or ""))
    is_cut_short = bool(own and own.end_invocation and event.get_function_responses())
    if is_cut_short or event.actions.skip_summarization:
        is_last = not _another_agent_follows(event, invocation)
        if is_cut_short or not is_last:
            event.custom_metadata = {**(event.custom_metadata or {}), _ENDED: is_last}


def _another_agent_follows(event: Event, invocation: InvocationContext) -> bool:
    """Despite its name, `end_invocation` ends only one agent: its parent has another context."""
    running = invocation.agent
    agent = running.root_agent.find_agent(event.author) if isinstance(running, BaseAgent) else None
    while agent and (parent := agent.parent_agent):
        is_looping = isinstance(parent, LoopAgent) and not event.actions.escalate
        in_order = is_looping or isinstance(parent, SequentialAgent)
        if in_order and parent.sub_agents[-1] is not agent:
            return True
        if is_looping:
            limit = getattr(parent, "max_iterations", None)
            rounds = 1 + sum(_is_earlier_ending(each, event) for each in invocation.session.events)
            if not limit or rounds % limit:
                return True
        agent = parent
    return False


def _is_earlier_ending(earlier: Event, event: Event) -> bool:
    """Whether the same agent finished with it, in the same invocation."""
    if (earlier.invocation_id, earlier.author) != (event.invocation_id, event.author):
        return False
    is_marked = _ENDED in (earlier.custom_metadata or {})
    return is_marked or bool(earlier.content and earlier.is_final_response())


def position_of(name: str | None, context: ToolContext) -> Position:
    """Find the call in hand, to the tool of this name. With None, the model is yet to answer."""
    branch, wanted = context.branch or "", (context.function_call_id, name)
    entries = list(_entries(_without_lost_attempts(context, name is None)))
    own = [each for each in entries if each.branch == branch or isinstance(each.item, UserMessage)]
    for start, each in enumerate(own if name else ()):
        calls = each.item.calls if isinstance(each.item, ModelTurn) else ()
        if indexes := [index for index, call in enumerate(calls) if call[:2] == wanted]:
            own = own[start:]
            break
    else:
        ahead = _Entry(ModelTurn(), branch, f"{context.invocation_id}\n{branch}\n")
        node = _node(context.invocation_id, branch, context.node_path, False)
        indexes, own = [], [ahead if name is None else node, *own]
    by_place = {each.place: each for each in entries}

    def relation(place: str) -> Relation:
        if place == own[0].place:
            return Relation.SAME
        if (there := by_place.get(place)) is None:
            # Another branch of this invocation may have gone on since the events were read.
            invocation_id, its_branch = place.split("\n")[:2]
            is_beside = invocation_id == context.invocation_id and its_branch != branch
            return Relation.BESIDE if is_beside else Relation.ABANDONED
        if there.user_spoke_since:
            return Relation.BEFORE_INPUT
        return Relation.BEFORE if there.branch == branch else Relation.BESIDE

    lane = Lane(f"branch {branch}", own[0].place, relation)
    return Position([each.item for each in own], lane, indexes)


def _without_lost_attempts(context: ToolContext, is_ahead: bool) -> list[Event]:
    """The session's events, less the attempts of nodes that broke off and that this one cannot see.

    An agent that is a workflow's node is shown only what has come since its input, and is given
    that input anew when it is retried.
    """
    events = get_active_events(context.session.events)
    agent = context.get_invocation_context().agent
    if getattr(agent, "include_contents", "none") != "none":
        return events
    here = context.invocation_id, context.node_path
    kept, broken = list[Event](), set[tuple[str, str]]()
    # A workflow's tool node has no call in the session, and sees nothing.
    is_past_call = is_ahead or not any(_makes(each, context) for each in reversed(events))
    is_past_input = is_past_call and not is_ahead
    for event in reversed(events):
        attempt = event.invocation_id, event.node_info.path
        if not is_past_input:
            is_past_call = is_past_call or _makes(event, context)
            is_input = event.author == "user" and event.content and attempt[1] in ("", here[1])
            if is_past_call and is_input and not event.get_function_responses():
                is_past_input = True
                broken.add(here)
        elif event.error_code and not event.content:
            broken.add(attempt)
        elif broken and not broken.isdisjoint(_with_parents(*attempt)):
            continue
        kept.append(event)
    return kept[::-1]


def _with_parents(invocation_id: str, path: str) -> Iterator[tuple[str, str]]:
    """A node that raises is run again from its top, and so are the nodes that it ran."""
    while path:
        yield invocation_id, path
        path = path.rpartition("/")[0]


def _makes(event: Event, context: ToolContext) -> bool:
    return any(each.id == context.function_call_id for each in event.get_function_calls())


def _is_said(part: types.Part) -> bool:
    return part.text is not None or bool(part.inline_data or part.file_data)


def _is_answer(event: Event, parts: list[types.Part], text: object) -> bool:
    """A part with nothing but a thought's signature may close the message."""
    if event.error_code and event.error_code not in _ENDINGS:
        return False
    for part in reversed(parts):
        if not part.thought and any(v for name, v in vars(part).items() if name not in _ASIDES):
            return _is_said(part)
    is_empty = event.content is not None and not any(part.thought for part in parts)
    return bool(text) or is_empty or (event.error_code or event.finish_reason) in _ENDINGS


def _node(invocation_id: str, branch: str, path: str, replied: bool) -> _Entry:
    """A workflow's node with no model stands as a turn with one call."""
    call = ToolCall(f"{invocation_id} {path}", "node", {}, replied)
    return _Entry(ModelTurn([call]), branch, f"{invocation_id}\n{branch}\n{path}")


def _entries(events: list[Event]) -> Iterator[_Entry]:
    """Newest first. ADK keeps the events that it has summarised, so those are read too."""
    # For each call that has a reply, whether the user has spoken since.
    replies: dict[tuple[str | None, str | None], bool] = {}
    spoke, gone_on = False, set[str]()
    for event in reversed(events):
        if event.partial or event.error_code == "INVOCATION_ABORTED":
            continue
        actions, branch = event.actions, event.branch or ""
        parts = (event.content and event.content.parts) or []
        heard = event.input_transcription or event.output_transcription
        text = "".join(p.text or "" for p in parts if not p.thought) or (heard and heard.text)
        # A tool that asks for confirmation or credentials leaves a placeholder as its response.
        paused = {*actions.requested_tool_confirmations, *actions.requested_auth_configs}

        if responses := event.get_function_responses():
            replies |= {(each.id, each.name): spoke for each in responses if each.id not in paused}
            is_last = (event.custom_metadata or {}).get(_ENDED, actions.skip_summarization)
            if is_last and not paused:  # The result is the answer.
                yield _Entry(ModelTurn(), branch)
        elif event.author == "user":
            # What a workflow hands to a node is also written as the user's, with the node's path.
            is_said = any(_is_said(each) and not is_briefing(each.text) for each in parts)
            if (is_said or (text and not is_briefing(text))) and not event.node_info.path:
                spoke = True
                yield _Entry(UserMessage(text or ""))
        elif made := event.get_function_calls():
            # A long-running tool that has no result yet has told the model all there is to know.
            started = (event.long_running_tool_ids or ()) if branch in gone_on else ()
            calls = [
                ToolCall(
                    each.id or "",
                    each.name or "",
                    each.args,
                    (each.id, each.name) in replies or each.id in started,
                )
                for each in made
                if each.name not in _ASKS_THE_CLIENT
            ]
            # An earlier turn may have used the same ids. A confirmed call may be answered late.
            since = [replies.pop(call[:2], spoke) for call in calls]
            if calls:
                gone_on.add(branch)
                place = f"{event.invocation_id}\n{branch}\n{event.id}"
                yield _Entry(ModelTurn(calls), branch, place, all(since))
        elif _is_answer(event, parts, text):
            yield _Entry(ModelTurn(), branch)
        elif _ends_a_node(event):
            yield _Entry(ModelTurn(), branch)
            node = _node(event.invocation_id, branch, event.node_info.path, replied=True)
            yield node._replace(user_spoke_since=spoke)


def _ends_a_node(event: Event) -> bool:
    """Whether this is the output of a workflow's node that has no model, which may be None."""
    actions = event.actions
    is_bookkeeping = actions.agent_state is not None or actions.end_of_agent or actions.compaction
    return bool(event.node_info.path) and not (event.content or event.error_code or is_bookkeeping)
