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
from onceward.model.declare import TOOL_ATTRIBUTE
from onceward.runtime import telemetry
from onceward.runtime.calling import GovernedCall
from onceward.runtime.engine import Site
from onceward.runtime.loops import on_event_loop
from onceward.runtime.scope import innermost_entered
from onceward.runtime.waiting import AWAITING, BLOCKING, run_blocking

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
            if lands_within is not None and reconcile is None:
                telemetry.warn(f"{tool.name}: lands_within has no effect without reconcile")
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
