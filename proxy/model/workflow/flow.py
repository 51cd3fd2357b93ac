"""Workflows as trees of calls. A *result* is one way to finish: a set of calls, partly ordered.

A workflow can have exponentially many results, so it is kept as the tree that the user wrote. Any
node of that tree is a *term*. Terms are immutable and interned: equal terms are one object, so
comparing or hashing one costs the same at any size. Nothing here recurses, so a workflow may be of
any depth. An ill-formed term can be built, and its `flaw` says what is wrong. `postfix.py` has the
stored and pickled form.
"""

from __future__ import annotations

import graphlib
import operator
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


class Flow:
    """A workflow. Build one with `seq`, `par`, `one_of`, `results` and `step`."""

    __slots__ = ("__weakref__", "flaw", "parts")
    flaw: str | None
    parts: tuple[Flow, ...]

    def __repr__(self) -> str:
        return describe(self)

    def __deepcopy__(self, memo: object) -> Flow:
        return self


class WorkflowCall(Flow):
    """One place in a workflow where a tool may be called. The manual calls it a step.

    `name` tells it from the branch's other calls, and is what the journal records. Calls with the
    same `action` share one authorization, so only the first is sent. `label` is what the policy
    sees.
    """

    __slots__ = ("action", "authority", "label", "name")
    name: str
    action: str
    label: str
    authority: str
    """Who requires the results through this call; empty for the run's own authority."""


class Seq(Flow):
    """The parts, one after another."""

    __slots__ = ()


class Par(Flow):
    """All the parts, in any interleaving."""

    __slots__ = ()


class Choice(Flow):
    """Exactly one of the parts. Each is a required result."""

    __slots__ = ()


class Pomset(NamedTuple):
    """One listed result: a partially ordered set of calls.

    `order` holds (earlier, later) pairs of call names, and need not be transitive.
    """

    calls: tuple[WorkflowCall, ...]
    order: frozenset[tuple[str, str]]

    def first(self) -> list[WorkflowCall]:
        """The calls that nothing precedes."""
        if not self.order:
            return list(self.calls)
        later = set(map(_later_of, self.order))
        return [call for call in self.calls if call.name not in later]

    def without(self, call: WorkflowCall) -> Pomset:
        """The rest of this result after `call`, which is one of its first."""
        calls, order = self
        at = calls.index(call)
        rest = calls[:at] + calls[at + 1 :]
        if len(rest) < 2 or not order:
            return Pomset(rest, _UNORDERED)
        return Pomset(rest, order.difference([edge for edge in order if edge[0] == call.name]))


class Results(Flow):
    """The workflow of `results(...)`: a list of results, its *members*, which may share calls."""

    __slots__ = ("members",)
    members: tuple[Pomset, ...]

    def without(self, call: WorkflowCall) -> Flow:
        """The rest of each result that `call` begins."""
        return _family(tuple(m.without(call) for m in self.members if call in m.first()), None)


class _KeyedRef(weakref.ref[Any]):
    """A weak reference that knows its key. A WeakValueDictionary would be half as fast."""

    __slots__ = ("key",)
    key: tuple[object, ...]


_interned: dict[tuple[object, ...], _KeyedRef] = {}
_forgetting = threading.RLock()
"""Held to remove a term. Adding one needs no lock: its key hashes and compares without running
Python code, so `setdefault` is atomic."""
_F = TypeVar("_F", bound=Flow)
_flaw_of = operator.attrgetter("flaw")
_later_of = operator.itemgetter(1)
_UNORDERED: frozenset[tuple[str, str]] = frozenset()

if hasattr(os, "register_at_fork"):  # A child must not inherit the lock from another thread.
    os.register_at_fork(
        before=_forgetting.acquire,
        after_in_parent=_forgetting.release,
        after_in_child=_forgetting.release,
    )


def _intern(key: tuple[object, ...], term: _F) -> _F:
    entry = _KeyedRef(term, _forget)
    entry.key = key
    while True:
        first = _interned.setdefault(key, entry)
        known: _F | None = first()
        if known is not None:
            return known
        _forget(first)


def _forget(entry: _KeyedRef) -> None:
    with _forgetting:
        if _interned.get(entry.key) is entry:
            del _interned[entry.key]


def call(
    name: str, action: str | None = None, label: str | None = None, authority: str = ""
) -> WorkflowCall:
    """A call. Its action defaults to its name, and its label to its action."""
    term = WorkflowCall()
    term.name = name
    term.action = name if action is None else action
    term.label = term.action if label is None else label
    term.authority = authority
    term.parts = ()
    term.flaw = None
    return _intern((name, term.action, term.label, authority), term)


def _group(kind: type[Flow], parts: Sequence[Flow], flaw: str | None = None) -> Flow:
    term = kind()
    term.parts = tuple(parts)
    term.flaw = next(filter(None, map(_flaw_of, parts)), flaw)
    return _intern((kind, term.parts), term)


EMPTY = _group(Seq, ())
"""The workflow in which nothing is left to call."""


def _join(kind: type[Flow], parts: Iterable[Flow]) -> Flow:
    flat: list[Flow] = []
    for part in parts:
        if type(part) is kind:
            flat.extend(part.parts)
        elif part is not EMPTY:
            flat.append(part)
    if not flat:
        return EMPTY
    return flat[0] if len(flat) == 1 else _group(kind, flat)


def sequence(parts: Iterable[Flow]) -> Flow:
    return _join(Seq, parts)


def parallel(parts: Iterable[Flow]) -> Flow:
    return _join(Par, parts)


def splice(term: Flow, index: int, part: Flow) -> Flow:
    """A sequence or parallel with the part at `index` replaced. This is how a workflow advances."""
    middle = part.parts if type(part) is type(term) or part is EMPTY else (part,)
    parts = term.parts[:index] + middle + term.parts[index + 1 :]
    if len(parts) == 1:
        return parts[0]
    if term.flaw or part.flaw:
        return _group(type(term), parts)
    spliced = type(term)()  # Looking at every part for a flaw would be most of a step's cost.
    spliced.parts, spliced.flaw = parts, None
    return _intern((type(term), parts), spliced)


def choice(parts: Iterable[Flow]) -> Flow:
    arms = list(parts)
    if not arms:
        return _group(Choice, (), "a choice has no arms")
    if EMPTY in arms and any(arm is not EMPTY for arm in arms):
        return _group(
            Choice,
            arms,
            "one arm of a choice is empty and another is not, so a finished run could not be told "
            "from an unfinished one; give the empty arm a step that ends it",
        )
    if any(arm.flaw for arm in arms):
        return _group(Choice, arms)
    return _join(Choice, arms)


def family(members: Iterable[Pomset]) -> Flow:
    """The workflow whose results are exactly `members`."""
    listed = tuple(members)
    return _family(listed, _family_flaw(listed))


def _family(members: tuple[Pomset, ...], flaw: str | None) -> Flow:
    if flaw is None and not members[0].calls:
        return EMPTY
    term = Results()
    term.members = members
    term.parts = ()
    term.flaw = flaw
    return _intern((Results, members), term)


def _cyclic(order: frozenset[tuple[str, str]]) -> bool:
    if {a for a, _ in order}.isdisjoint({b for _, b in order}):
        return False
    sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    for earlier, later in order:
        sorter.add(later, earlier)
    try:
        sorter.prepare()
    except graphlib.CycleError:
        return True
    return False


def _family_flaw(members: Sequence[Pomset]) -> str | None:
    """What is wrong with a list of results, or None.

    Above all, none may be the beginning of another, or a finished run would look like an unfinished
    one.
    """
    if not members:
        return "a list of results is empty"
    by_size: dict[int, list[tuple[Set[str], Pomset]]] = {}
    for member in members:
        places: dict[str, int] = {}
        for each in member.calls:
            if each.name in places:
                return f"the result {_names(member)} lists a call twice"
            places[each.name] = len(places)
        forward = True
        for earlier, later in member.order:
            if earlier not in places or later not in places:
                return f"the result {_names(member)} orders {earlier} and {later} but lacks one"
            forward = forward and places[earlier] < places[later]
        if not forward and _cyclic(member.order):
            return f"the order of the result {_names(member)} is cyclic"
        by_size.setdefault(len(places), []).append((places.keys(), member))
    smaller: list[tuple[Set[str], Pomset]] = []
    for size in sorted(by_size):
        for few, short in smaller:
            for many, long in by_size[size]:
                if few < many and _can_start(few, short, long):
                    return (
                        f"the finished result {_names(short)} is also the beginning of "
                        f"{_names(long)}; give the shorter one a step that ends it"
                    )
        smaller += by_size[size]
    return None


def _can_start(names: Set[str], short: Pomset, long: Pomset) -> bool:
    """Whether a complete order of `short`, whose calls are `names`, begins an order of `long`."""
    if any(later in names and earlier not in names for earlier, later in long.order):
        return False
    return not _cyclic(short.order | long.order)


def _names(member: Pomset) -> str:
    return "{" + ", ".join(each.name for each in member.calls) + "}"


def fold(flow: Flow, combine: Callable[[Flow, list[T]], T], *, enabled_only: bool = False) -> T:
    """Combine a term bottom-up and left to right, visiting each occurrence of a part.

    With `enabled_only`, the first part of a sequence stands for all of them.
    """
    values: list[T] = []
    stack = [(flow, False)]
    while stack:
        term, expanded = stack.pop()
        parts = term.parts[:1] if enabled_only and isinstance(term, Seq) else term.parts
        if parts and not expanded:
            stack.append((term, True))
            stack.extend((part, False) for part in reversed(parts))
            continue
        split = len(values) - len(parts)
        values[split:] = [combine(term, values[split:])]
    return values[0]


def calls(flow: Flow) -> Iterator[WorkflowCall]:
    """Every call, left to right. One that listed results share comes once."""
    stack = [flow]
    while stack:
        term = stack.pop()
        if isinstance(term, WorkflowCall):
            yield term
        elif isinstance(term, Results):
            yield from dict.fromkeys(each for member in term.members for each in member.calls)
        else:
            stack.extend(reversed(term.parts))


def repeated_calls(flow: Flow) -> list[WorkflowCall]:
    """One call for each action that some result holds more than once."""
    repeated: dict[str, WorkflowCall] = {}

    def combine(term: Flow, parts: list[dict[str, WorkflowCall]]) -> dict[str, WorkflowCall]:
        for member in term.members if isinstance(term, Results) else ():
            last = {each.action: each for each in member.calls}
            repeated.update((c.action, c) for c in member.calls if c is not last[c.action])
        if not parts:
            return {each.action: each for each in calls(term)}
        found, *others = sorted(parts, key=len, reverse=True)
        for part in others:
            if not isinstance(term, Choice):
                repeated.update((action, part[action]) for action in part if action in found)
            found |= part
        return found

    fold(flow, combine)
    return list(repeated.values())


def ill_formed(flow: Flow) -> str | None:
    """Why the term cannot be a branch's workflow, or None if it can."""
    if flow.flaw:
        return flow.flaw
    seen: set[str] = set()
    for each in calls(flow):
        if each.name in seen:
            return f"the call {each.name} occurs twice; give each a name of its own"
        seen.add(each.name)
    return None


BUILDERS: dict[str, Callable[[Iterable[Flow]], Flow]] = {
    "seq": sequence,
    "par": parallel,
    "choice": choice,
}


def tag_of(term: Flow) -> str:
    return type(term).__name__.lower()


def replace_calls(flow: Flow, replace: Callable[[WorkflowCall], WorkflowCall]) -> Flow:
    """The same structure over other calls. `replace` sees them in the order of `calls`."""

    def combine(term: Flow, parts: list[Flow]) -> Flow:
        if isinstance(term, WorkflowCall):
            return replace(term)
        if not isinstance(term, Results):
            return BUILDERS[tag_of(term)](parts)
        if term.flaw:
            return term
        new = {each.name: replace(each) for each in calls(term)}
        return family(
            Pomset(
                tuple(new[each.name] for each in member.calls),
                frozenset((new[a].name, new[b].name) for a, b in member.order),
            )
            for member in term.members
        )

    return fold(flow, combine)


def describe(flow: Flow) -> str:
    """The term as a user would write it."""

    def combine(term: Flow, parts: list[str]) -> str:
        if isinstance(term, WorkflowCall):
            return term.action
        if isinstance(term, Results):
            return f"results({', '.join(_names(member) for member in term.members)})"
        return f"{'one_of' if isinstance(term, Choice) else tag_of(term)}({', '.join(parts)})"

    return fold(flow, combine)
