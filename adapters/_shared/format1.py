"""Reads the conversations that the adapters of format 1 noted in the names of checkpoints.

Each reply to a governed call took a checkpoint named `reply TURN PARENT KEY #SERIAL`, followed by a
digest for each action that the reply showed: `+` for its result, `?` for its receipt in a refusal.
KEY is a digest of the call as the history holds it. Nothing writes these any more. They are read
once for a conversation, when it has no turn in the record yet.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from onceward import HistoryEntry

_MARK = re.compile(r"reply (\w+) (\S+) (\S+)(?: #(\d+)((?: [+?]\w+)*))?")


def digest(*parts: object) -> str:
    return hashlib.blake2b(json.dumps(parts).encode(), digest_size=8).hexdigest()


def fingerprint(id: str, name: str, arguments: Any) -> str:
    """What stood for a call of the OpenAI SDK or of Pydantic AI."""
    try:
        parsed = json.loads(arguments) if isinstance(arguments, str) else arguments
        return digest(id, name, json.dumps(parsed, sort_keys=True))
    except (ValueError, TypeError, RecursionError):
        return digest(id, name, str(arguments))


def shown(
    entries: list[HistoryEntry], answered: Iterable[str] = (), previous: str | None = None
) -> tuple[set[str], set[str]]:
    """The actions whose results a conversation has had, and those that a refusal quoted to it.

    `answered` has the fingerprint of each of its calls that has a reply, oldest first. Where a
    server holds the history, `previous` is the id of the response before this one.
    """
    actions = {digest(each.action): each.action for each in entries if each.action}
    turn_of: dict[str, str] = {}
    parents: dict[str, str] = {}
    replies: dict[str, tuple[str, list[str]]] = {}
    for entry in entries:
        text = entry.details.get("name" if entry.kind == "checkpoint" else "tag")
        if found := _MARK.fullmatch(text or ""):
            turn, parents[turn], key, serial, listed = found[1], *found.groups()[1:]
            turn_of[key] = turn
            if serial:  # A long reply took several checkpoints, and a later one replaces it.
                before, names = replies.get(key, ("", []))
                replies[key] = serial, (names if before == serial else []) + listed.split()

    counts, keys = Counter[str](), list[str]()
    for each in answered:
        counts[each] += 1
        keys.append(digest(each, counts[each]))
    # The turns that led here count too, whether or not the history still has them.
    last = (turn_of[key] for key in reversed(keys) if key in turn_of)
    turn, turns = digest(previous) if previous else next(last, ""), set[str]()
    while turn in parents and turn not in turns:
        turns.add(turn)
        turn = parents[turn]
    heard = {*keys, *(key for key, turn in turn_of.items() if turn in turns)}

    # The key of a call by an agent inside a tool is `outer.inner`.
    names = [
        n
        for key, (_, listed) in replies.items()
        if heard & {key, key.split(".")[0]}
        for n in listed
    ]
    had, told = (
        {actions[n[1:]] for n in names if n[0] == sign and n[1:] in actions} for sign in "+?"
    )
    return had, told
