"""How the actions of tools that undo each other stand to one another, in this run and in others."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from onceward.codec import convert, show
from onceward.codec.paths import value_at
from onceward.decisions.callers.caller import Ask, Sight
from onceward.decisions.facts import Facts
from onceward.decisions.sharing import expiry, forms
from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import BehindDoubt, Blocked, RecoverFirst, Refusal
from onceward.model.identities import whole_tool
from onceward.model.record import SENT, SUCCEEDED, UNSENT, Authorization, Record
from onceward.model.sharing.state import OPEN, UNDONE, Claim, Holder

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,99}")

DONE_AGAIN = (
    "its key was used for an earlier call, and what that call undid has been done again since, and "
    "stands. To undo it again, someone must first release the earlier call"
)


def undoings(
    sight: Sight, action: Authorization, known: bool | None = None
) -> Iterator[Authorization]:
    """The successes that undo the action: later ones, with its key, of its `undone_by` tools.

    With `known`, only those that the caller was given or has made. If it is True, those of other
    requests count as well.
    """
    caller = sight.caller

    def is_known(each: Authorization) -> bool:
        if (ending := sight.record.plans.made.get(each.id)) and sight.is_elsewhere(each):
            has_passed = ending in sight.ask.place.opening.ended
            return has_passed or (bool(known) and not (sight.is_program and caller.collects))
        if sight.is_elsewhere(each):
            return bool(known)
        if caller.was_briefed(sight, each):
            return True
        is_recovered = each.id in sight.record.doubted and caller.is_excused(sight, each)
        return caller.was_given(sight, each) or (is_recovered and caller.has_asked(sight, each))

    found = _since(sight, action, sight.ask.tool.undone_by)
    return with_key(sight, found if known is None else filter(is_known, found))


def reversals(sight: Sight, action: Authorization) -> Iterator[Authorization]:
    """The action's undoings; and if it undid something, the successes that have done that again."""
    return with_key(sight, _since(sight, action, opposites(sight.ask.tool)))


def overlapping(sight: Sight, action: Authorization) -> Authorization | None:
    """An opposite success, if one of the two was sent while the other was in doubt.

    Nobody can tell which of them took effect last, until a person releases the other.
    """
    record = sight.record

    def overlaps(other: Authorization) -> bool:
        first, second = sorted((action, other), key=lambda each: each.sent_at)
        is_live = other.status == SUCCEEDED and other.id not in record.released
        return is_live and first.id in record.doubted and second.outcome_at < first.outcome_at

    tools = opposites(sight.ask.tool) if record.doubted else ()
    found = (each for t in tools for each in record.finished_since(whole_tool(t), action.sent_at))
    return next(with_key(sight, filter(overlaps, found)), None)


def is_reversed_elsewhere(sight: Sight, action: Authorization) -> bool:
    """Whether another run has undone the action, or has done again what the action undid."""
    record, facts, ask = sight.record, sight.facts, sight.ask
    if ask.tool.undone_by:
        return ask.tool.shared and expiry.fate(record, facts, ask.tool, action) == "undone"
    return any(
        claim.status == SUCCEEDED
        and claim.holder.nonce != record.nonce
        and claim.since_us > action.first_sent_us
        for _, claim in claims(record, facts, ask, undone_tools(ask.tool))
    )


def is_undone_now(sight: Sight, action: Authorization) -> bool:
    """Whether the last thing to happen to the action's shared key, in any run, was an undoing."""
    stake = sight.record.shares.stakes.get(action.id)
    found = (expiry.claim_on(sight.facts, each, True) for each in (stake.keys if stake else ()))
    return any(claim and claim.status == UNDONE for claim in found)


def settle_opposites(sight: Sight, known: Authorization | None) -> None:
    """Settle an unfinished call that undoes this one, or that this one undoes.

    Otherwise nobody could tell which of the two took effect first. `known` is the call's action.
    """
    record, facts, ask = sight.record, sight.facts, sight.ask
    is_answered = known is not None and known.status != UNSENT
    is_own = known and is_answered and not sight.is_elsewhere(known)
    if known and is_own and (not known.is_final or sight.is_catching_up(known)):
        return
    tools = opposites(ask.tool)
    unsettled = (record.actions[name] for name in record.unsettled)
    for other in with_key(sight, [each for each in unsettled if each.tool in tools]):
        is_anothers = sight.is_anothers(other)
        if facts.status(other) != SENT:
            sight.recover_first(other)
            # A caller whose own call cannot be recovered may still try to clean up after it.
            may_be_false = known and is_answered and other.sent_at > known.sent_at
            if is_anothers or (may_be_false and (ask.tool.is_private or ask.reads_outcome)):
                raise BehindDoubt(other)
        elif is_anothers or _must_follow(sight, other, is_answered):
            raise Blocked(other)
    for _, claim in claims(record, facts, ask, tools):
        if claim.status == OPEN:
            settle_elsewhere(record, ask, claim.holder)
    if ask.tool.shared and ask.tool.undone_by:  # An undoing need not have a shared key of its own.
        for claim in expiry.claims_of_key(record, facts, ask.tool, ask.request):
            for undoer in claim.undoers:
                settle_elsewhere(record, ask, undoer)


def _must_follow(sight: Sight, running: Authorization, is_answered: bool) -> bool:
    """A caller may stop its own running call, unless other runs need to know the order."""
    tool = sight.ask.tool
    is_shared = tool.shared or getattr(tool.peers.get(running.tool), "shared", False)
    return (is_answered or is_shared) and not sight.is_inside(running)


def settle_elsewhere(record: Record, ask: Ask, unfinished: Holder) -> None:
    """The same for an action that a shared journal names."""
    run_id, nonce, action = unfinished
    if nonce == record.nonce:
        return
    if run_id + action not in (ask.recovered or ()):
        raise RecoverFirst(action, run_id)
    raise Refusal(
        "a call with its key, which does the opposite, is running or in doubt in another run. Call "
        "again later. If it stays so, someone must resolve that call, which `onceward doubts` lists"
    )


def claims(
    record: Record, facts: Facts, ask: Ask, tools: Iterable[str]
) -> Iterator[tuple[str, Claim]]:
    """For those of the tools that are shared: the journals of the call's key, and their claims."""
    for journal in journals(record, facts, ask, tools):
        if claim := expiry.claim_on(facts, journal, True):
            yield journal, claim


def journals(record: Record, facts: Facts, ask: Ask, tools: Iterable[str]) -> Iterator[str]:
    for other in filter(None, map(ask.tool.peers.get, tools)):
        if other.shared:
            found = expiry.journals_of(record.shares.scope, other, key_in(other, ask))
            found += forms.former_journals(record, facts, other, ask, key_paths(other, ask.tool))
            yield from dict.fromkeys(found)


def key_in(other: Tool, ask: Ask) -> list[str]:
    """The identities that the call's key would have in the other tool."""
    try:
        values = [ask.value(path) for path in key_paths(other, ask.tool)]
    except (LookupError, ValueError):
        return []
    choices = itertools.product(*map(_spellings, values)) if values else ()
    return [name for each in choices for name in other.parameters.key_identities(each)]


def _spellings(value: Any) -> list[Any]:
    """Two tools' keys are compared as text, so a number or an id may be the other's text."""
    if not isinstance(value, str):
        return [value, text] if (text := convert.text(value)) else [value]
    return [value, int(value)] if _WHOLE_NUMBER.fullmatch(value) else [value]


def key_paths(undone: Tool, undoer: Tool | None) -> Sequence[str]:
    """The arguments of a call to `undoer` that hold the values of the other tool's key, in order.

    Two tools may give their keys different names, and then the order decides. With the same names
    in another order or among others, or if the undoer is unknown or has no key, the names do.
    """
    ours, theirs = undone.parameters.key, undoer.parameters.key if undoer else ()
    by_name = not theirs or set(ours) <= set(theirs) or len(theirs) != len(ours)
    return ours if by_name else theirs


def undone_tools(tool: Tool) -> list[str]:
    return [name for name, peer in list(tool.peers.items()) if tool.name in peer.undone_by]


def opposites(tool: Tool) -> list[str]:
    return list(dict.fromkeys([*tool.undone_by, *undone_tools(tool)]))


def _since(sight: Sight, action: Authorization, tools: Iterable[str]) -> Iterator[Authorization]:
    """The successes of these tools that surely came after the action."""
    record, is_shared = sight.record, sight.ask.tool.shared
    for tool in tools:
        for each in record.finished_since(whole_tool(tool), action.outcome_at):
            # An earlier call that was in doubt may have taken effect first, however late it ended.
            is_later = each.sent_at > action.sent_at or each.id not in record.doubted
            # One that only got another run's outcome has undone nothing that this run alone did.
            stake = record.shares.stakes.get(each.id)
            if (
                each.status == SUCCEEDED
                and is_later
                and (is_shared or not (stake and stake.origin))
            ):
                yield each


def with_key(sight: Sight, actions: Iterable[Authorization]) -> Iterator[Authorization]:
    """Those that have the call's key. The values are compared as text, since types may differ.

    Their requests are read in batches that double, since the first usually decides.
    """
    tool, actions, size = sight.ask.tool, iter(actions), 1
    while batch := list(itertools.islice(actions, size)):
        size *= 2
        wanted = key_values(sight.ask.request.payload, tool.parameters.key)
        payloads = sight.facts.payloads([each.request_at for each in batch]) if wanted else ()
        for each, payload in zip(batch, payloads, strict=False):
            if (
                payload
                and key_values(payload, key_paths(tool, tool.peers.get(each.tool))) == wanted
            ):
                yield each


def key_values(payload: bytes, paths: Sequence[str]) -> list[str] | None:
    """A stored request's values at these paths, as text. None if it lacks one."""
    arguments = show(payload)
    found = [value_at(arguments, path) for path in paths]
    return [_as_text(value) for (value,) in found] if all(found) else None


def _as_text(value: Any) -> str:
    """A time as its ISO text, which is how a tool that takes a `str` would have it."""
    if isinstance(value, str) and value[10:11] == "T":
        with contextlib.suppress(ValueError):
            value = datetime.fromisoformat(value)
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC)
    return str(value)
