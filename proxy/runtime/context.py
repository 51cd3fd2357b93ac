"""The context that carries the current handle, and an adapter's additions, to each call."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Awaitable, Callable, Collection, Iterator
from contextvars import Context, ContextVar, copy_context
from dataclasses import dataclass, field
from inspect import Parameter
from typing import Any

from onceward.decisions.callers.caller import Ask, Caller
from onceward.model.record import Authorization
from onceward.model.views import Outcome
from onceward.runtime.engine import Site
from onceward.runtime.handle import Handle
from onceward.runtime.waiting.waiter import Waiter


class Block:
    """A block whose calls are made for another caller than the program."""

    def __init__(self, caller: Caller, run_id: str | None) -> None:
        """A tool may open another run than `run_id`, whose calls are then not this caller's."""
        self.caller, self.run_id = caller, run_id

    async def arrive(self, waiter: Waiter) -> None:
        """Runs before each governed call is decided."""

    def is_behind_others(self, same_tool: bool) -> bool:
        """Whether an earlier call of this turn has not been decided yet."""
        return False

    def would_double_too_soon(self, ask: Ask) -> bool:
        """Whether the call looks like a double, while one before it may yet succeed."""
        return False

    def answered(self, action: Authorization) -> None:
        """A call is about to get this action's outcome. The run's lock is held."""

    def abandoned(self, action: str) -> None:
        """A call that stood for this action has ended without its outcome."""


@dataclass(frozen=True, kw_only=True)
class Observer:
    """What an adapter adds to the calls made inside `Run.observe`, which explains the fields."""

    within: object
    """The attempt whose body entered the block, if any. Calls nested deeper are not observed."""
    body: Callable[..., Any] | None
    context: Callable[[Parameter], bool] | None
    not_sent: tuple[type[BaseException], ...]
    unseen: Collection[str] = ()
    tag: str | None = None
    block: Block | None = None
    is_error: Callable[[Any], object] | None = None
    """Whether a returned value has the framework's error flag. It may give the error's text."""
    outcomes: list[Outcome[Any]] = field(default_factory=list)
    steps: list[Outcome[Any]] = field(default_factory=list)
    """The calls at any depth, those of inner agents too, that succeeded or were left in doubt."""
    under_way: dict[object, float] = field(default_factory=dict)
    """The calls that have not returned, each with its tool's `wait`."""
    raised: list[Exception] = field(default_factory=list)

    async def follow(self, call: Callable[[], Awaitable[Any]], wait_s: float) -> Any:
        self.under_way[call] = wait_s
        try:
            return await call()
        except Exception as error:
            self.raised.append(error)
            raise
        finally:
            del self.under_way[call]

    def __post_init__(self) -> None:
        # `body` and `is_error` are first called once the action is recorded, which is too late.
        for name in ("body", "context", "is_error"):
            if (given := getattr(self, name)) is not None and not callable(given):
                raise TypeError(f"{name} takes a function, not {type(given).__name__}")


@dataclass(slots=True)
class EnteredHandle:
    """The handles entered so far in this context, innermost first."""

    handle: Handle
    observer: Observer | None
    opener: object
    outer: EnteredHandle | None
    rejoined: bool = False
    """Whether the block made its thread part of a tool's body."""


_entered: ContextVar[EnteredHandle | None] = ContextVar("onceward_scope", default=None)


def innermost_entered(site: Site) -> EnteredHandle | None:
    entered = _entered.get()
    while entered and entered.handle.site is not site and not entered.handle.site.stands_for(site):
        entered = entered.outer
    return entered


def enter(handle: Handle, observer: Observer | None = None, opener: object = None) -> EnteredHandle:
    if observer is None and (around := innermost_entered(handle.site)):
        observer = around.observer
    _entered.set(entered := EnteredHandle(handle, observer, opener or handle, _entered.get()))
    return entered


@contextlib.contextmanager
def cleared(variable: ContextVar[Any]) -> Iterator[None]:
    token = variable.set(None)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # A dropped coroutine ends in any context.
            variable.reset(token)


def nothing_entered() -> contextlib.AbstractContextManager[None]:
    return cleared(_entered)


def enter_plan(handle: Handle) -> None:
    """A plan's calls are not those of any model's call around it."""
    _entered.set(entered := EnteredHandle(handle, None, handle, _entered.get()))
    handle.opening.entered[threading.get_ident(), id(entered)] = copy_context()


def leave_plan(handle: Handle) -> None:
    entered, blocks = leave(handle), handle.opening.entered
    for each in [each for each in list(blocks) if each[1] == id(entered)]:
        del blocks[each]


def carrying(handle: Handle) -> Callable[[], Context | None]:
    """See `Run.carried`."""
    own, thread = copy_context(), threading.get_ident()

    def context() -> Context | None:
        blocks = {} if handle.plan else handle.opening.entered.copy()
        if len(blocks) > 1 or any(entered_by != thread for entered_by, _ in blocks):
            return None
        return next(iter(blocks.values()), own)

    return context


def plan_around(handle: Handle) -> Handle | None:
    """The plan of this handle's run whose block the calling code is in, if any."""
    entered = innermost_entered(handle.site)
    is_plan = entered and entered.handle.plan and not handle.plan
    is_same_run = entered and entered.handle.opening.nonce == handle.opening.nonce
    return entered.handle if entered and is_plan and is_same_run else None


def leave(opener: object) -> EnteredHandle | None:
    """End the block that `opener` entered.

    This does not use `ContextVar.reset`, which fails when a fixture or a generator leaves the block
    in another context than it entered it in.
    """
    entered = _entered.get()
    while entered is not None and entered.opener is not opener:
        entered = entered.outer
    if entered is not None:
        _entered.set(entered.outer)
    return entered
