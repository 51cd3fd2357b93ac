"""Puts a conversation together from the pieces that the SDK shows a tool.

What came before `Runner.run` is in the run's input. Of the calls made since, the context has only a
private table of ids and fingerprints. That table is part of a `RunState`, so it rewinds with one.
It does not say which calls were made together, so finished calls are stated one by one.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from agents import FunctionTool, RunContextWrapper, get_conversation_history_wrappers
from agents._tool_invocation import tool_invocation_identity_and_scope as identity_of
from agents.tool_context import ToolContext

from onceward import HistoryEntry
from onceward.adapters._shared import format1
from onceward.adapters._shared.openai_items import field, read_back
from onceward.turns import After, Item, ModelTurn, Summary, ToolCall, UserMessage


class Start(NamedTuple):
    """Where a run of the SDK began."""

    input: Sequence[Any]
    """As it was before any handoff filtered it."""
    after: After | None = None
    """The history that a server holds."""


_starts: weakref.WeakKeyDictionary[object, Start] = weakref.WeakKeyDictionary()


def run_of(ctx: RunContextWrapper[Any]) -> object | None:
    """An object that all the contexts of one run share, from its first call until its end."""
    return next(iter(ctx._tool_invocations.values()), None)


def note_start(ctx: RunContextWrapper[Any], start: Start) -> None:
    if run := run_of(ctx):
        _starts[run] = start


class History:
    """The conversation up to this moment of a run. `agent` is the one that has the word."""

    def __init__(self, ctx: RunContextWrapper[Any], agent: Any, start: Start | None = None) -> None:
        run = run_of(ctx)
        self._start = start or (_starts.get(run) if run else None) or Start(ctx.turn_input)
        records = ctx._tool_invocations
        in_hand = ctx.tool_call_id if isinstance(ctx, ToolContext) else None
        calls = []
        for id, record in records.items():
            if record.invocation_type == "function_call":
                replied = record.completed and id != in_hand
                name = "" if replied else _name(agent, record.approval_scope)
                calls.append(ToolCall(id, name, None, replied, record.fingerprint))
        self._finished = [each for each in calls if each.replied]
        self.pending = [each for each in calls if not each.replied]
        """The calls of the model turn in hand."""
        first = calls[0] if calls else None
        self.bookmark = ModelTurn(id=f"run with {first.id} {first.fingerprint}") if first else None
        """A turn that is named after the run's first call. Once it is kept in the record, it leads
        a resumed `RunState` to the history that its input does not show."""
        self.ending: After | None = None
        """The turn that was kept because this run has ended on a tool's result."""
        if isinstance(ctx, ToolContext) and ctx.tool_call_id not in records:
            self.pending = [ToolCall(ctx.tool_call_id, ctx.tool_name, ctx.tool_arguments)]

    def up_to(self, turn: ModelTurn) -> Iterator[Item]:
        """The items for `Adapter.turn`, with this as the turn in hand."""
        yield turn
        if self.ending:
            yield self.ending
        yield from (ModelTurn([each]) for each in reversed(self._finished))
        if self.bookmark and turn is not self.bookmark:
            yield self.bookmark
        yield from _with_kept_endings(self._input())
        if self._start.after:
            yield self._start.after

    def _input(self) -> Iterator[ModelTurn | UserMessage | Summary]:
        for each in read_back(map(_unnested, reversed(self._start.input))):
            if not isinstance(each, list):
                yield each
                continue
            found = [(made.call, identity_of(made.item)) for made in each]
            yield ModelTurn([call._replace(fingerprint=it and it[3]) for call, it in found])

    def inherited(self, entries: list[HistoryEntry]) -> tuple[set[str], set[str]]:
        """What the conversation was shown by the adapter of format 1."""
        turns = [each for each in self._input() if isinstance(each, ModelTurn)]
        calls = [*(call for turn in reversed(turns) for call in turn.calls), *self._finished]
        answered = [format1.digest(each.id, each.fingerprint) for each in calls if each.replied]
        return format1.shown(entries, answered)


def ending_of(output: Sequence[Any]) -> str | None:
    """The id under which to keep the end of a run, if its last response called a function."""
    calls = [each for each in output if field(each, "type") == "function_call"]
    found = identity_of(calls[-1]) if calls else None
    return _ending(field(calls[-1], "call_id"), found[3]) if found else None


def _ending(call_id: str, fingerprint: str | None) -> str:
    return f"ended on {call_id} {fingerprint}"


def _with_kept_endings(newest_first: Iterable[Item]) -> Iterator[Item]:
    """An item has no room for a mark, so the record holds it. `After` is an answer only if kept."""
    user_follows = False
    for each in newest_first:
        if user_follows and isinstance(each, ModelTurn) and each.calls:
            yield After(_ending(each.calls[-1].id, each.calls[-1].fingerprint))
        yield each
        user_follows = isinstance(each, UserMessage)


def _unnested(item: Any) -> Any:
    """`nest_handoff_history` summarises the calls in a message that the model did not write."""
    if field(item, "role") != "assistant" or field(item, "id"):
        return item
    text = field(item, "content")
    if isinstance(text, list) and len(text) == 1:  # A `RunState` stores it so.
        text = field(text[0], "text")
    start, end = get_conversation_history_wrappers()
    if isinstance(text, str) and text.endswith(end) and text.partition("\n")[2].startswith(start):
        return {"type": "compaction", "encrypted_content": text}
    return item


def _name(agent: Any, scope: str) -> str:
    """The table has a digest in place of a tool's name."""
    names = (each.name for each in getattr(agent, "tools", ()) if isinstance(each, FunctionTool))
    return next((name for name in names if _scope(name) == scope), scope)


@functools.lru_cache(maxsize=1024)
def _scope(name: str) -> str | None:
    found = identity_of({"type": "function_call", "call_id": "any", "name": name, "arguments": ""})
    return found and found[2]
