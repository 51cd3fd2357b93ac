"""Where a turn stands in its graph, and how an earlier turn's place relates to that."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import hashlib
import json
import re
import secrets
import threading
from typing import NamedTuple

from langchain_core.messages import AIMessage, ToolMessage
from langgraph.checkpoint.base import CheckpointTuple
from langgraph.prebuilt.tool_node import ToolCallRequest
from langgraph.runtime import RunControl, get_runtime

from onceward.adapters._shared.briefing import without_briefing
from onceward.adapters.langchain._checkpoints import Checkpoints
from onceward.adapters.langchain._edges import has_finished
from onceward.adapters.langchain._messages import Messages, is_last_word, is_summary, mark_of
from onceward.turns import Lane, Relation

REMEMBERED_INVOCATIONS = 16_384

_CALL_NUMBER = re.compile(r"\|\d+(?=\||$)")
"""In a namespace, what LangGraph adds each time that one task calls a subgraph again."""
_naming = threading.Lock()


def digest(*parts: object) -> str:
    """Stores hold these, also those of format 1, so the way that they are made must not change."""
    return hashlib.blake2b(ascii(parts).encode(), digest_size=6).hexdigest()


def thread_of(request: ToolCallRequest) -> str | None:
    thread = request.runtime.config.get("configurable", {}).get("thread_id")
    return None if thread in (None, "") else str(thread)


@functools.lru_cache(REMEMBERED_INVOCATIONS)
def _name_of(control: RunControl) -> str:
    return secrets.token_hex(6)


def _invocation() -> str:
    """Names one `invoke` or `stream` of the outermost graph, whose parts share a `RunControl`."""
    with contextlib.suppress(RuntimeError, KeyError), _naming:  # A tool node may run in no graph.
        if control := getattr(get_runtime(), "control", None):
            return _name_of(control)
    return ""


def _turn_digest(message: AIMessage, position: int) -> str:
    calls = [(call["id"], call["name"]) for call in message.tool_calls]
    return digest(message.id or position, calls)


class Place(NamedTuple):
    """Stored with each turn, as a JSON list. The texts are digests, or empty if there is none."""

    step: int
    turn: str
    """Of the model's message."""
    prompt: str
    """Of all that the user has said."""
    opening: str
    """Of the thread, and the id of its first message."""
    path: list[list[str]]
    """From the root graph inwards: each graph's thread and namespace, and its checkpoint's id."""
    earlier_turns: int = 0
    """How many messages of the model come before this one."""
    latest: str = ""
    """Of the user's latest message."""
    invocation: str = ""


class Here:
    """The place of one tool call."""

    def __init__(
        self,
        request: ToolCallRequest,
        messages: Messages,
        loop: asyncio.AbstractEventLoop | None,
        node: str | None = None,
    ) -> None:
        """Before the model is asked, `node` names the one that will run its calls, a step later."""
        config, thread = request.runtime.config, thread_of(request)
        self._checkpoints = Checkpoints(config, loop)
        self._steps = self._checkpoints.steps_back()
        self._step: CheckpointTuple | None = None
        self.replies: dict[str, list[ToolMessage | None]] = {}
        """For each earlier turn in the messages, by its digest, the reply to each of its calls."""
        prompts, latest, earlier_turns = [], "", 0
        for position, message, replies in messages.earlier():
            if replies:
                self.replies[_turn_digest(message, position)] = replies
            if hasattr(message, "tool_calls"):
                earlier_turns += 1
            else:
                prompts.append(without_briefing(message.content))
                latest = latest or ("" if is_summary(message) else digest(prompts[-1]))
        self._is_summarised = any(map(is_summary, messages.all[:2]))
        metadata = config.get("metadata", {})
        node = node or metadata.get("langgraph_node")
        opening = getattr(messages.all[0], "id", None) if messages.all else None
        turn = _turn_digest(messages.turn, messages.position)
        self.place = place = Place(
            int(metadata.get("langgraph_step", 0)) + messages.is_ahead,
            turn if messages.has_turn else digest(request.tool_call["id"]),
            digest(prompts[::-1]) if prompts else "",
            digest(thread, opening) if opening else "",
            [[digest(thread, namespace), at] for namespace, at in self._checkpoints.graphs],
            earlier_turns,
            latest,
            _invocation(),
        )
        # The thread is left out, since the same prompts in another thread are a fresh start.
        graphs = [namespace for namespace, _ in self._checkpoints.graphs]
        uncounted = [_CALL_NUMBER.sub("", each) for each in graphs]
        is_the_models = messages.has_turn or messages.is_ahead
        asked = (place.prompt or place.opening) if is_the_models else place.turn
        task = digest(uncounted, node, asked)
        # A node that is retried gives its subgraph the very same messages, under a new number.
        name = digest(task, place.opening or graphs) if len(graphs) > 1 else task
        if len(graphs) == 1 and place.prompt:
            # A thread whose checkpoints are gone starts over, whatever words the user chooses.
            task = digest(node)
        conversation = digest(thread) if self._checkpoints.saver else place.invocation
        text = json.dumps(place, separators=(",", ":"))
        self.lane = Lane(name, text, self._recorded, conversation, task)
        self.mark = {"place": digest(self.lane.place)}
        """For the replies, so that later turns know this one without reading any checkpoint."""

    def has_ended_on(self, reply: ToolMessage, position: int) -> bool:
        """Whether the checkpoints show that a run finished with this reply as its last word.

        Ask about the newest reply first, since the checkpoints are read only once.
        """
        while step := self._step or next(self._steps, None):
            self._step = step
            is_last = is_last_word(step.checkpoint["channel_values"], reply, position)
            if is_last is not False:
                return bool(is_last) and has_finished(step)
            self._step = None
        return False

    def _recorded(self, text: str) -> Relation:
        there = Place(*json.loads(text))
        marks = map(mark_of, self.replies.get(there.turn, ()))
        is_marked = any(mark.get("place") == digest(text) for mark in marks)
        return Relation.BEFORE if is_marked else self.relation(there)

    def relation(self, there: Place) -> Relation:
        if (there.turn, there.path) == (self.place.turn, self.place.path):
            return Relation.SAME
        found = self._by_checkpoints(there) or self._by_messages(there)
        is_passed_over = found is Relation.ABANDONED and self._still_waits(there)
        return Relation.UNANSWERED if is_passed_over else found

    def _still_waits(self, there: Place) -> bool:
        """Whether the turn paused for an approval, and the messages still hold its calls."""
        is_held = there.turn in self.replies and bool(there.path)
        return is_held and self._checkpoints.paused_for_approval(there.path[0][1])

    def _by_checkpoints(self, there: Place) -> Relation | None:
        if not (self.place.path and there.path):
            return None
        for depth, (ours, theirs) in enumerate(zip(self.place.path, there.path, strict=False)):
            if ours[0] != theirs[0]:
                return Relation.BESIDE if depth else None
            if ours != theirs:
                return self._checkpoints.relation(depth, earlier=theirs[1])
        return Relation.BESIDE  # They are tasks of one step.

    def _by_messages(self, there: Place) -> Relation:
        here, saved = self.place, self._checkpoints.saver is not None
        same_opening = bool(here.opening) and there.opening == here.opening
        if there.turn == here.turn:
            # A crash lost the checkpoint but kept the model's message. A fork would add a step.
            resumed = saved and there.step == here.step and there.opening == here.opening
            return Relation.SAME if resumed else Relation.ABANDONED
        if None not in self.replies.get(there.turn, [None]):
            return Relation.BEFORE
        has_marks = any(mark_of(reply) for each in self.replies.values() for reply in each)
        if relation := self._shortened(there, saved, has_marks):
            return relation
        starts_over = bool(here.prompt) and there.prompt == here.prompt
        is_cut_short = same_opening and (saved or has_marks)
        return Relation.ABANDONED if starts_over or is_cut_short else Relation.BESIDE

    def _shortened(self, there: Place, saved: bool, has_marks: bool) -> Relation | None:
        """The relation, if trimming or a summary explains why the messages lack that turn."""
        here = self.place
        if [graph for graph, _ in here.path] != [graph for graph, _ in there.path]:
            return None
        is_new_summary = self._is_summarised and here.opening != there.opening
        if here.invocation and here.invocation == there.invocation:
            # Within one invocation only a subgraph can start over, when its node is retried.
            has_shrunk = is_new_summary or here.earlier_turns <= there.earlier_turns
            went_on = here.step > there.step + 1 and (len(here.path) == 1 or has_shrunk)
            return Relation.BEFORE if went_on else None
        if has_marks or not is_new_summary:  # An older reply would not outlast that turn's.
            return None
        if not here.latest or here.latest != there.latest:
            return Relation.BEFORE_INPUT
        return Relation.BEFORE if saved else Relation.ABANDONED  # It is resumed, or tried again.
