"""A place in a run from which calls and edits are made, and the context that carries it."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from inspect import Parameter
from typing import Any, Generic, NamedTuple, TypeVar

from onceward.errors import StoreError
from onceward.model.record import Record
from onceward.model.views import Outcome
from onceward.runtime.engine import Site
from onceward.runtime.ledger import Ledger

R = TypeVar("R", covariant=True)


class Counts:
    """Numbers the equal calls to a tool with `repeat`."""

    def __init__(self, taken: Mapping[str, int] | None = None) -> None:
        self._lock = threading.Lock()
        self._taken = dict(taken or {})
        self._returned: dict[str, set[int]] = {}
        self.failed: dict[str, dict[int, str]] = {}
        """The failed actions that were passed, by identity and number. `resolve` may reopen one."""

    def take(self, identity: str) -> int:
        with self._lock:
            if returned := self._returned.get(identity):
                returned.remove(number := min(returned))
                return number
            self._taken[identity] = self._taken.get(identity, 0) + 1
            return self._taken[identity]

    def give_back(self, identity: str, number: int) -> None:
        """The call got no final outcome, so the next equal call stands for the same action."""
        with self._lock:
            if number <= self._taken.get(identity, 0):
                self._returned.setdefault(identity, set()).add(number)

    def passed(self) -> dict[str, int]:
        with self._lock:
            return {
                identity: min(self._returned.get(identity) or [taken + 1]) - 1
                for identity, taken in self._taken.items()
            }

    def copy(self) -> Counts:
        return Counts(self.passed())

    def raise_to(self, *others: Counts) -> None:
        passed = Counter(self.passed())
        for other in others:
            passed |= Counter(other.passed())
        self.reset(passed)

    def reset(self, taken: Mapping[str, int]) -> None:
        with self._lock:
            self._taken, self._returned = dict(taken), {}


@dataclass
class Opening:
    """What the handles that come from one `proxy.run` share."""

    site: Site
    run_id: str
    nonce: str
    forks: dict[str, dict[str, Counts]] = field(default_factory=dict)
    """The counts of both arms of each open fork that this opening has made or resumed."""
    merged: set[str] = field(default_factory=set)
    turns: Counter[str] = field(default_factory=Counter)
    """How many unnamed forks and checkpoints each handle has made or resumed."""
    restores: Counter[str] = field(default_factory=Counter)
    """How many times this opening has restored each checkpoint."""

    def has_met(self, group: str) -> bool:
        return group in self.forks or group in self.merged


class Handle:
    """Stands on a node of the run's tree. Once that node is replaced, the handle is closed."""

    def __init__(
        self, opening: Opening, node: str, counts: Counts, arm: tuple[str, str] | None = None
    ) -> None:
        self.opening = opening
        self.site = opening.site
        self.run_id = opening.run_id
        self.node = node
        self.counts = counts
        self.arm = arm
        """The fork and the side that the handle was made for."""
        self.restored = False
        """Whether this handle, or one that it was forked from, has made a restore."""
        self.finished: frozenset[str] = frozenset()
        """The forks around this handle that were already merged when it was made."""
        self._ledger = self.site.engine.ledger(self.run_id)

    @property
    def ledger(self) -> Ledger:
        engine = self.site.engine
        if self._ledger.engine is not engine:
            self._ledger = engine.ledger(self.run_id)
        return self._ledger

    def locate(self, record: Record) -> str:
        if record.nonce != self.opening.nonce:
            raise StoreError(
                f"the run {self.run_id!r} was deleted from the store after it was opened"
            )
        return record.tree.follow(self.node)


@dataclass(frozen=True)
class Fork(Generic[R]):
    """Two branches. Calls inside `with fork.left:` belong to that branch."""

    name: str
    left: R
    right: R


class HandleView:
    """The base of the public handles."""

    def __init__(self, handle: Handle) -> None:
        self._handle = handle


@dataclass(frozen=True, kw_only=True)
class Observer:
    """What an adapter adds to the calls made inside `Run.observe`, which explains the fields."""

    within: object
    """The attempt whose body entered the block, if any. Calls nested deeper are not observed."""
    body: Callable[..., Any] | None
    context: Callable[[Parameter], bool] | None
    not_sent: tuple[type[BaseException], ...]
    seen: set[str] | None
    ahead: Iterable[Mapping[str, Any]]
    unseen: Collection[str]
    tag: str | None
    outcomes: list[Outcome[Any]] = field(default_factory=list)


class Scope(NamedTuple):
    """The handles entered so far in this context, innermost first."""

    handle: Handle
    observer: Observer | None
    opener: object
    outer: Scope | None


_scope: ContextVar[Scope | None] = ContextVar("onceward_scope", default=None)


def current_scope(site: Site) -> Scope | None:
    scope = _scope.get()
    while scope is not None and scope.handle.site is not site:
        scope = scope.outer
    return scope


def enter(handle: Handle, observer: Observer | None = None, opener: object = None) -> None:
    if observer is None and (around := current_scope(handle.site)):
        observer = around.observer
    _scope.set(Scope(handle, observer, opener or handle, _scope.get()))


def leave(opener: object) -> None:
    """No token is kept, since a fixture or a generator may leave in another context."""
    scope = _scope.get()
    while scope is not None and scope.opener is not opener:
        scope = scope.outer
    if scope is not None:
        _scope.set(scope.outer)
