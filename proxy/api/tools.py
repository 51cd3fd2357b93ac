"""The decorator `Proxy.tool`, and the function that it puts in place of a tool."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from datetime import timedelta
from types import MappingProxyType
from typing import Any, TypeVar, overload

from onceward.api.pickling import ProxySite, ProxyTool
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
from onceward.errors import Denied
from onceward.model.workflow.declare import TOOL_ATTRIBUTE
from onceward.runtime.call import GovernedCall
from onceward.runtime.context import innermost_entered
from onceward.runtime.engine import Site
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.loops import on_event_loop
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, run_blocking

F = TypeVar("F", bound=Callable[..., Any])


class ToolMethods:
    """The part of `Proxy` that declares tools."""

    _site: ProxySite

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
        """Declare a function as a tool, so that its calls go through this proxy.

        Use it bare or with options, nearest the function and below any framework's decorator. The
        result has the function's signature and docstring, and is async if the function is.

        A call must be made inside `proxy.run`. It raises `Denied`, or a subclass, if it is refused
        and the function was not run. If the function raises, the caller gets that error and the
        action is in doubt, so the same call then raises `InDoubt`. To avoid that, raise `NotSent`
        or `ToolFailed`, or declare `not_sent`, `idempotent` or `reconcile`.

        Args:
            function: The function, when the decorator is used bare.
            name: Identifies the tool in the record. By default, the function's name. A tool that
                changes its name no longer finds its earlier actions.
            key: The argument, or arguments, that say which thing the call is about, such as "order"
                or the dotted path "request.order". Unless the tool has `repeat`, a later call with
                the same key is replayed if its other arguments match, and raises `Conflict` if they
                differ.
            ignore: Arguments or dotted paths that are neither compared, stored nor logged, such as
                secrets, clients and free text that a model may reword.
            label: What policies and workflows call the action. It may have fields, as in
                "pay:{supplier}". By default, the tool's name.
            repeat: What an equal call means. With False, it gets the first call's result. With
                "auto", it runs again, unless it duplicates a call that was just made or repeats one
                from before a restore or a restart. With True, every call runs, except those that
                repeat calls from before a restore or a restart.
            undone_by: The tool, or its name, whose success with the same key frees this tool's key,
                as cancelling frees a booking. It may be a list.
            idempotent: True if the service ignores a second request with the same
                `idempotency_key()`, or a timedelta if it does so only for that long. A call in
                doubt may then be sent again.
            reconcile: A function that asks the service what became of a call in doubt. It takes the
                tool's arguments, and returns the result or raises `NotSent`.
            not_sent: The errors that prove, as `NotSent` does, that the request had no effect:
                exception classes, predicates on the exception such as `http_rejected`, or a list of
                either. The call may then be made again, or corrected.
            not_sent_result: A predicate on the returned value that proves the same, for a tool that
                returns its errors. The caller still gets the value. A predicate that raises proves
                nothing.
            lands_within: How long after a call starts its request can still take effect. Until
                then, a `reconcile` that finds nothing proves nothing. After it, that answer allows
                a resend even if the first sender is not known to be dead.
            shared: Makes each key one action for all the runs in a scope, with one outcome. It
                needs a `key`.
            within: Frees a key this long after its action finished. An action in doubt never frees
                its key.
            approval: True if every call needs a person's approval, or a function of any of the
                tool's arguments that says whether one does. Such a call raises `NeedsApproval`
                until `approve` is called.
            wait: How long a call waits for an action that is still running, before it raises
                `InDoubt`. A number is in seconds.

        Raises:
            TypeError: The function is a generator, or an option has the wrong type.
            ValueError: The name is taken, or an option does not fit the function's parameters or
                the other options.

        Example:
            >>> @proxy.tool(key="ticket", repeat="auto")
            ... def set_status(ticket: int, status: str) -> None:
            ...     print("now", status)
            >>> with proxy.run("ticket-7"):
            ...     for status in ("open", "open", "closed", "open"):
            ...         set_status(7, status)
            now open
            now closed
            now open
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
            if lands_within is not None and reconcile is None:
                reporting.warn(f"{tool.name}: lands_within has no effect without reconcile")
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


def _govern(site: Site, tool: Tool) -> Callable[..., Any]:
    """The function that replaces the tool's own, and sends each call through the current run."""

    def call(args: tuple[Any, ...], kwargs: dict[str, Any]) -> GovernedCall:
        entered = innermost_entered(site)
        if entered is None:
            raise Denied(
                f"{tool.name} was not sent: it was called outside any run of its proxy. Call it "
                "inside `with proxy.run(id):`. A new thread needs `with run:`, or a copied context"
            )
        return GovernedCall(entered.handle, tool, args, kwargs, entered.observer)

    async def awaited(*args: Any, **kwargs: Any) -> Any:
        return await call(args, kwargs).run(AWAITING)

    # A sync decorator between this one and an `async def` makes the tool look sync, although it
    # returns a coroutine. On an event loop, such a call must be awaited and not block.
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
