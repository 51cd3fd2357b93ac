"""What `Run.plans` gives. As with runs, each class has a sync and an async form."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar, overload

from onceward.api.blocking import blocking
from onceward.api.turns import call_tool
from onceward.errors import Held, InvalidEdit
from onceward.model.plans.state import plan_id
from onceward.model.views import Action, Done, Outcome
from onceward.runtime.context import enter_plan, leave_plan
from onceward.runtime.handle import Handle
from onceward.runtime.plans import ending
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, Waiter


class _PlanBase:
    _waiter: Waiter

    def __init__(self, handle: Handle, plans: str, index: int) -> None:
        self._handle, self._id, self._index = handle, plan_id(plans, index), index

    @property
    def index(self) -> int:
        """Its place among its plans, from 0."""
        return self._index

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._id} of the run {self._handle.run_id!r}>"

    def __enter__(self) -> Self:
        enter_plan(self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        leave_plan(self._handle)

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        self.__exit__()


async def queue(
    self: _PlanBase, tool: Callable[..., Any] | str, /, *args: Any, **kwargs: Any
) -> Action:
    """Hold a call, so that it is sent only if this plan is kept.

    Keys, limits and approvals are checked then, for the plan as a whole.

    Args:
        tool: A decorated function of this proxy, or its name.
        *args, **kwargs: The tool's own arguments.

    Returns:
        The call, with the status "held".

    Raises:
        Conflict: The plan holds a call with this key and other arguments.
        Denied: The plan has ended, and had not made this call.
        ValueError: The proxy has no such tool.
    """
    if not self._handle.plan:
        raise InvalidEdit("this plan has been kept, so it holds nothing more. Call the tool itself")
    try:
        await call_tool(self._waiter, self._handle, tool, args, kwargs, must_hold=True)
    except Held as held:
        return held.action
    raise AssertionError("a call that must be held was not")


async def call(
    self: _PlanBase, tool: Callable[..., Any] | str, /, *args: Any, **kwargs: Any
) -> Outcome[Any]:
    """Call a tool in this plan, and learn whether it ran or was replayed.

    Args:
        tool: A decorated function of this proxy, or its name.
        *args, **kwargs: The tool's own arguments.

    Raises:
        Held: The call cannot be undone, so the plan holds it.
        Denied, InDoubt, ValueError: As for `Run.call`.
    """
    return await call_tool(self._waiter, self._handle, tool, args, kwargs)


async def actions(self: _PlanBase) -> list[Action]:
    """This plan's own actions, oldest first. A held call becomes one when the plan is kept."""
    return await ending.own_actions(self._waiter, self._handle, self._id)


async def held(self: _PlanBase) -> list[Action]:
    """The calls that this plan holds, in the order in which they would be sent."""
    return await ending.held_calls(self._waiter, self._handle, self._id)


class Plan(_PlanBase):
    """One of several plans. Calls made inside `with plan:`, an agent's too, belong to it.

    A call whose tool has an `undo` is sent at once. Any other is held, and raises `Held`. After
    `keep` has returned, the block stands for the run itself. A rerun must call `keep` again.
    """

    _waiter = BLOCKING

    queue = blocking(queue)
    call = blocking(call)
    actions = blocking(actions)
    held = blocking(held)


class AsyncPlan(_PlanBase):
    """A `Plan` whose methods are awaited. Enter it with `with` or `async with`."""

    _waiter = AWAITING

    queue = queue
    call = call
    actions = actions
    held = held


P = TypeVar("P", bound=_PlanBase)


class _PlansBase(Sequence[P]):
    _waiter: Waiter
    _kind: type[P]

    def __init__(self, handle: Handle, name: str, handles: list[Handle]) -> None:
        self._handle, self._id = handle, name
        self._plans = [self._kind(each, name, index) for index, each in enumerate(handles)]

    @overload
    def __getitem__(self, index: int) -> P: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[P]: ...
    def __getitem__(self, index: int | slice) -> P | Sequence[P]:
        return self._plans[index]

    def __len__(self) -> int:
        return len(self._plans)

    def __iter__(self) -> Iterator[P]:
        return iter(self._plans)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} of the run {self._handle.run_id!r}>"

    @property
    def name(self) -> str:
        """Identifies the plans within their run."""
        return self._handle.ledger.peek(lambda record: record.plans.sets[self._id].name)

    @property
    def is_open(self) -> bool:
        """False once they are kept or dropped, as far as this process has seen."""
        return self._handle.ledger.peek(lambda record: self._id not in record.plans.endings)

    @property
    def kept(self) -> P | None:
        """The plan that was kept, if any. A program that is run again must keep the same one."""
        found = self._handle.ledger.peek(lambda record: record.plans.endings.get(self._id))
        return None if found is None or found.kept is None else self._plans[found.kept]


async def keep(self: _PlansBase[Any], plan: _PlanBase | int) -> Done:
    """Keep one plan: send the calls that it holds, and undo what only the other plans did.

    All of that is authorized in one commit, or none is. Whatever cannot be finished now is left to
    the workers. Keeping the same plan again only finishes that work.

    Args:
        plan: One of these plans, or its index.

    Returns:
        What was sent, undone and left.

    Raises:
        NeedsApproval: Some held calls need approval. All have been asked for, so keep the plan
            again once they are approved.
        Denied, InDoubt: A key, a limit, the workflow or a doubt refuses a held call. The plans stay
            open.
        InvalidEdit: The plan is not one of these, or they have ended in another way.
    """
    index = plan.index if isinstance(plan, _PlanBase) else plan
    if type(index) is not int:
        raise TypeError(f"keep takes one of the plans or its index, not {type(plan).__name__}")
    is_known = -len(self) <= index < len(self)
    if not is_known or (isinstance(plan, _PlanBase) and _is_foreign(plan, self[index])):
        raise InvalidEdit(f"{plan!r} is not one of the {len(self)} plans {self.name!r}")
    return await ending.keep(self._waiter, self._handle, self._id, self[index].index)


def _is_foreign(given: _PlanBase, ours: _PlanBase) -> bool:
    return (given._handle.opening.nonce, given._id) != (ours._handle.opening.nonce, ours._id)


async def drop(self: _PlansBase[Any]) -> Done:
    """Keep no plan: undo what they did, and send none of the calls that they hold.

    Returns:
        What was undone and left.

    Raises:
        InvalidEdit: One of them has been kept.
    """
    return await ending.keep(self._waiter, self._handle, self._id, None)


class Plans(_PlansBase[Plan]):
    """A sequence of plans, of which one is kept or all are dropped. `Run.plans` has an example."""

    _waiter, _kind = BLOCKING, Plan

    keep = blocking(keep)
    drop = blocking(drop)


class AsyncPlans(_PlansBase[AsyncPlan]):
    """`Plans` whose methods are awaited."""

    _waiter, _kind = AWAITING, AsyncPlan

    keep = keep
    drop = drop
