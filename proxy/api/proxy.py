"""The entry point."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from types import MappingProxyType
from typing import Any, Self, TypeVar, overload

from onceward.api.pickling import ProxySite, ProxyTool
from onceward.api.run import AsyncRun, Run
from onceward.api.turns import Turn
from onceward.checker.registration import TransitionSystem
from onceward.decisions.counts import Counts
from onceward.decisions.definition import Definition
from onceward.decisions.place import Opening
from onceward.decisions.tool import (
    DEFAULT_WAIT_SECONDS,
    Names,
    NeedsApprovalIf,
    NotSentErrors,
    Predicate,
    Repeat,
    Tool,
    Undoers,
    is_async,
)
from onceward.errors import Denied, InDoubt
from onceward.model.authority import Authority
from onceward.model.consent import Consent
from onceward.model.declare import TOOL_ATTRIBUTE, Clauses, Rule, Workflow
from onceward.model.history import Item, Lane
from onceward.model.names import checked_name
from onceward.model.views import Approval
from onceward.runtime import approving, resolving
from onceward.runtime.calling import GovernedCall
from onceward.runtime.conversing import Inherited
from onceward.runtime.engine import Site
from onceward.runtime.handle import Handle
from onceward.runtime.loops import on_event_loop
from onceward.runtime.notices import OnEvent
from onceward.runtime.opening import open_run
from onceward.runtime.scope import enter, innermost_entered, leave
from onceward.runtime.waiting import AWAITING, BLOCKING, run_blocking
from onceward.store import locate, open_store
from onceward.store.journal import SHARED_PREFIX

F = TypeVar("F", bound=Callable[..., Any])

MAX_RUN_ID_BYTES = 1000


class Proxy:
    """Governs tools, and keeps their record in a SQLite file or at a `postgresql://` URL.

    One proxy serves any number of threads and event loops. It opens its store on first use.
    It can be pickled, as can its tools; the copy is one more worker on the same store.

    Args:
        store: The file's path, or the URL.
        on_event: Called with a `Notice` when something needs a person, such as an action in doubt.
            It runs on a thread of its own, so one that fails or is slow changes no call.

    Raises:
        StoreError: The URL is not one that onceward takes.
        TypeError: `on_event` cannot be called.
    """

    def __init__(self, store: str | os.PathLike[str], *, on_event: OnEvent | None = None) -> None:
        if on_event is not None and not callable(on_event):
            raise TypeError("on_event takes a function of one argument, the Notice")
        opened = open_store(store)  # This checks the location, and touches nothing yet.
        self._site = ProxySite(locate(store), on_event, opened)

    def __deepcopy__(self, memo: object) -> Self:
        """Frameworks copy their settings. A copy would be the same in all but its connections."""
        return self

    def __repr__(self) -> str:
        return f"Proxy({str(self._site.engine.store)!r})"

    @overload
    def tool(
        self,
        function: F,
        /,
        *,
        name: str | None = None,
        key: Names = None,
        ignore: Names = None,
        label: str | None = None,
        repeat: Repeat = False,
        undone_by: Undoers = None,
        idempotent: bool | timedelta = False,
        reconcile: Callable[..., Any] | None = None,
        not_sent: NotSentErrors = (),
        not_sent_result: Predicate | None = None,
        lands_within: timedelta | None = None,
        shared: bool = False,
        within: timedelta | None = None,
        approval: NeedsApprovalIf = False,
        wait: float | timedelta = DEFAULT_WAIT_SECONDS,
    ) -> F: ...
    @overload
    def tool(
        self,
        function: None = None,
        /,
        *,
        name: str | None = None,
        key: Names = None,
        ignore: Names = None,
        label: str | None = None,
        repeat: Repeat = False,
        undone_by: Undoers = None,
        idempotent: bool | timedelta = False,
        reconcile: Callable[..., Any] | None = None,
        not_sent: NotSentErrors = (),
        not_sent_result: Predicate | None = None,
        lands_within: timedelta | None = None,
        shared: bool = False,
        within: timedelta | None = None,
        approval: NeedsApprovalIf = False,
        wait: float | timedelta = DEFAULT_WAIT_SECONDS,
    ) -> Callable[[F], F]: ...
    def tool(
        self,
        function: Any = None,
        /,
        *,
        name: str | None = None,
        key: Names = None,
        ignore: Names = None,
        label: str | None = None,
        repeat: Repeat = False,
        undone_by: Undoers = None,
        idempotent: bool | timedelta = False,
        reconcile: Callable[..., Any] | None = None,
        not_sent: NotSentErrors = (),
        not_sent_result: Predicate | None = None,
        lands_within: timedelta | None = None,
        shared: bool = False,
        within: timedelta | None = None,
        approval: NeedsApprovalIf = False,
        wait: float | timedelta = DEFAULT_WAIT_SECONDS,
    ) -> Any:
        """Make a function a governed tool. It keeps its signature, docstring and kind.

            @proxy.tool(key="order")
            async def refund(order: str, cents: int) -> Receipt: ...

        Args:
            name: Identifies the tool in the record. By default, the function's name.
            key: The arguments that identify an action. A later call with the same key must match
                in its other arguments too. A dotted path names a part of an argument.
            ignore: Arguments that are no part of the request, and are never stored or logged.
            label: What the policy and the workflow see, such as "pay:{supplier}". By default, the
                tool's name.
            repeat: What an equal call means. With False, it gets the first call's result. With
                "auto", it runs again unless it doubles a call that was just made, or repeats one
                that the caller has lost in a restore or a restart. With True, every call counts,
                and only those that the caller has lost are replayed.
            undone_by: The tool, or the name of the tool, whose success with the same key frees
                this tool's key, as cancelling frees a booking. It may be several.
            idempotent: Says that the service honours `idempotency_key()`, for ever or for that
                long, so that a call in doubt may be sent again.
            reconcile: Looks up a call in doubt. It takes the tool's arguments, and returns the
                result or raises `NotSent`.
            not_sent: The errors that, like `NotSent`, prove that the request took no effect:
                exception classes, predicates on the exception, or several of either.
            not_sent_result: A predicate on the returned value that proves the same, for a tool that
                returns its errors. The caller gets the value, and the call may be made again.
                A predicate that raises proves nothing.
            lands_within: How long after a call starts its request can still take effect. Until
                then, a `reconcile` that finds nothing proves nothing. After it, that answer allows
                a resend even if the sender is only known to have lost its lock.
            shared: Makes each key one action for all the runs in a scope, with one outcome.
            within: Frees a key that long after its action finished. A doubt never expires.
            approval: True, or a function of any of the tool's arguments that says whether a call
                needs a person's approval. Such a call raises `NeedsApproval` until it has one.
            wait: How long a call waits for another one that is running, in seconds if a number.

        Raises:
            TypeError: The function is a generator, or an option has the wrong type.
            ValueError: The name is taken, or an option does not fit the function's parameters.
        """

        def decorate(function: Any) -> Any:
            if isinstance(function, staticmethod | classmethod):
                return type(function)(decorate(function.__func__))
            tool = ProxyTool(
                self._site,
                function,
                name=name,
                key=key,
                ignore=ignore,
                label=label,
                repeat=repeat,
                undone_by=undone_by,
                idempotent=idempotent,
                reconcile=reconcile,
                not_sent=not_sent,
                not_sent_result=not_sent_result,
                lands_within=lands_within,
                shared=shared,
                within=within,
                approval=approval,
                wait=wait,
            )
            return self._register(tool)

        return decorate if function is None else decorate(function)

    def _register(self, tool: Tool) -> Callable[..., Any]:
        self._site.adopt_tools()
        if self._site.tools.setdefault(tool.name, tool) is not tool:
            raise ValueError(
                f"this proxy already has a tool named {tool.name!r}; give one of them name="
            )
        for peer in list(tool.peers.values()):
            peer.undoes = peer.undoes or peer.name in tool.undone_by
            tool.undoes = tool.undoes or tool.name in peer.undone_by
        governed = self._site.functions[tool.name] = _govern(self._site, tool)
        return governed

    @property
    def tools(self) -> Mapping[str, Callable[..., Any]]:
        """The decorated functions, by tool name."""
        return MappingProxyType(self._site.functions)

    def run(
        self,
        id: str,
        *,
        workflow: Workflow | TransitionSystem | None = None,
        policy: Clauses = None,
        rules: Mapping[str, Rule] | None = None,
        authority: Authority | None = None,
        turn: str | None = None,
        scope: str | None = None,
    ) -> RunContext:
        """Start or resume a run, in `with` or `async with`.

            with proxy.run("order-42", policy=[at_most(1, refund)]) as run:
                refund("42", 500)

        The workflow, policy, rules and authority are stored when the run starts. Later openings
        may leave them out, and get a warning if they give others.

        Args:
            id: Names the thing to protect, such as an order or a conversation. Every retry and
                restart of that work must use the same id.
            workflow: The calls that the run must be able to finish, built with `seq`, `par` and
                `one_of`.
            policy: Clauses that limit the run's calls, such as `at_most` and `before`.
            rules: By name, what a fork, restore or merge may add to the workflow.
            authority: Whose signature it takes to give up a required result or widen the policy.
                By default the program's own word is enough.
            turn: Names the request being served, such as a webhook's event id. With a new name,
                all earlier actions count as seen, so a tool with `repeat` may run again. With a
                known one, the calls that were made under it are replayed.
            scope: Names the runs that share keys and budgets, such as those of one tenant. Runs
                that start without one share with each other. A run keeps the first scope that it
                is given, and giving it another is a ValueError on entry.

        Raises:
            TypeError, ValueError: An argument is not valid.
            EditRejected: On entry, if the policy leaves the workflow no way to finish.
            StoreError: On entry, if the store cannot be used.
        """
        run_id = checked_name(id, "a run's id", MAX_RUN_ID_BYTES)
        definition = Definition.declared(workflow, policy, rules, authority)
        if run_id.startswith(SHARED_PREFIX):
            raise ValueError(f"a run's id cannot begin with {SHARED_PREFIX!r}")
        if scope is not None:
            definition = definition._replace(scope=checked_name(scope, "a scope"))
        request = "" if turn is None else checked_name(turn, "a turn's name")
        self._site.adopt_tools()
        return RunContext(self._site, run_id, definition, request)

    def current_run(self) -> Run | None:
        """The run or branch of this proxy that the calling code is inside."""
        entered = innermost_entered(self._site)
        if entered is None:
            return None
        if entered.handle.opener:
            run_blocking(entered.handle.open(BLOCKING))
        return Run(entered.handle)

    def recover(self) -> list[InDoubt]:
        """Settle what `idempotent` and `reconcile` can, in all runs. Call it at start-up.

        Returns:
            An `InDoubt` for each action that stays in doubt.

        Raises:
            StoreError: The store cannot be used, or a run is damaged. The others are recovered.
        """
        self._site.adopt_tools()
        return run_blocking(resolving.recover(BLOCKING, self._site))

    async def arecover(self) -> list[InDoubt]:
        """The same as `recover`, to await."""
        self._site.adopt_tools()
        return await resolving.recover(AWAITING, self._site)

    def approvals(self) -> list[Approval]:
        """The calls that wait for a person, in all runs, oldest first.

        Raises:
            StoreError: The store cannot be used.
        """
        return run_blocking(approving.waiting(BLOCKING, self._site.engine))

    async def aapprovals(self) -> list[Approval]:
        """`approvals`, without blocking the event loop."""
        return await approving.waiting(AWAITING, self._site.engine)

    def approve(
        self, request_id: str, *, by: str | Authority, valid_for: timedelta = approving.VALID_FOR
    ) -> Approval:
        """Let the next call with exactly that request, in that run, be sent. This sends nothing.

        Args:
            request_id: From `NeedsApproval`, `approvals` or `on_event`.
            by: Who approves, for the record. In a run with an authority, that `Authority` with its
                private key.
            valid_for: How long the approval waits to be used. By default a day.

        Returns:
            The call that was approved.

        Raises:
            Denied: No such request is waiting, or the run's authority must sign it.
        """
        engine = self._site.engine
        return run_blocking(approving.approve(BLOCKING, engine, request_id, by, valid_for))

    async def aapprove(
        self, request_id: str, *, by: str | Authority, valid_for: timedelta = approving.VALID_FOR
    ) -> Approval:
        """`approve`, without blocking the event loop."""
        return await approving.approve(AWAITING, self._site.engine, request_id, by, valid_for)

    def reject(self, request_id: str, *, by: str | Authority, reason: str = "") -> Approval:
        """Refuse that exact call in that run for a day. After that, or if changed, it asks anew.

        Args:
            request_id: From `NeedsApproval`, `approvals` or `on_event`.
            by: Who rejects. The model reads this name.
            reason: Why, in at most 10,000 characters. The model reads it.

        Returns:
            The call that was rejected.

        Raises:
            Denied: No such request is waiting.
        """
        return run_blocking(approving.reject(BLOCKING, self._site.engine, request_id, by, reason))

    async def areject(self, request_id: str, *, by: str | Authority, reason: str = "") -> Approval:
        """`reject`, without blocking the event loop."""
        return await approving.reject(AWAITING, self._site.engine, request_id, by, reason)

    def close(self) -> None:
        """Wait for running tools and release the store. A later call opens it again."""
        run_blocking(self._site.detach().close(BLOCKING))

    async def aclose(self) -> None:
        """The same as `close`, to await."""
        await self._site.detach().close(AWAITING)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


class RunContext:
    """What `Proxy.run` returns. Each entry opens the run anew."""

    def __init__(self, site: Site, run_id: str, definition: Definition, request: str = "") -> None:
        self._open = functools.partial(
            open_run, site=site, run_id=run_id, definition=definition, request=request
        )
        self._site, self._run_id, self._request = site, run_id, request

    def turn(
        self,
        history: Iterable[Item],
        *,
        name: str | None = None,
        consent: Consent = None,
        inherited: Inherited | None = None,
        lane: Lane | None = None,
    ) -> Turn:
        """Like `Run.turn`, but the run is opened only if the turn makes a governed call."""
        handle = Handle(self._site, Opening(self._run_id, "", request=self._request), "", Counts())
        handle.opener = self._open
        return Run(handle).turn(history, name=name, consent=consent, inherited=inherited, lane=lane)

    def __enter__(self) -> Run:
        handle = run_blocking(self._open(BLOCKING))
        enter(handle, opener=self)
        return Run(handle)

    def __exit__(self, *_: object) -> None:
        leave(self)

    async def __aenter__(self) -> AsyncRun:
        handle = await self._open(AWAITING)
        enter(handle, opener=self)
        return AsyncRun(handle)

    async def __aexit__(self, *_: object) -> None:
        leave(self)


def _govern(site: Site, tool: Tool) -> Callable[..., Any]:
    def call(args: tuple[Any, ...], kwargs: dict[str, Any]) -> GovernedCall:
        entered = innermost_entered(site)
        if entered is None:
            raise Denied(
                f"{tool.name} was not sent: it was called outside any run. Call it inside "
                "`with proxy.run(id):`. A new thread needs `with run:`, or a copied context"
            )
        return GovernedCall(entered.handle, tool, args, kwargs, entered.observer)

    async def awaited(*args: Any, **kwargs: Any) -> Any:
        return await call(args, kwargs).run(AWAITING)

    # A plain decorator may stand between this one and an `async def`, and pass its coroutine on.
    hides_async = is_async(inspect.unwrap(tool.function))

    def blocking(*args: Any, **kwargs: Any) -> Any:
        if hides_async and on_event_loop():
            return awaited(*args, **kwargs)
        return run_blocking(call(args, kwargs).run(BLOCKING))

    governed = functools.wraps(tool.function)(awaited if tool.is_async else blocking)
    if not hasattr(tool.function, "__name__"):
        governed.__name__ = governed.__qualname__ = tool.name
    setattr(governed, TOOL_ATTRIBUTE, tool)
    return governed
