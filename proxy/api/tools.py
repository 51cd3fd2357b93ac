"""The decorators that declare a tool, and the function that they put in its place."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from types import FunctionType, MappingProxyType
from typing import Any, Required, TypedDict, TypeVar, Unpack, cast, overload

from onceward.api import registry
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
from onceward.files.remade import Remade
from onceward.model.workflow.declare import TOOL_ATTRIBUTE
from onceward.runtime.call import GovernedCall
from onceward.runtime.context import innermost_entered
from onceward.runtime.engine import Site
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.loops import on_event_loop
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, run_blocking

F = TypeVar("F", bound=Callable[..., Any])


class CommonOptions(TypedDict, total=False):
    """The keywords that all the decorators take, for type checkers. `Proxy.tool` explains them."""

    name: str | None
    ignore: Names
    label: str | None
    undo: Callable[..., Any] | None
    idempotent: bool | timedelta
    reconcile: Callable[..., Any] | None
    not_sent: NotSentErrors
    not_sent_result: Predicate | None
    lands_within: timedelta | None
    approval: NeedsApprovalIf
    wait: float | timedelta


class KeyLifeOptions(CommonOptions, total=False):
    """Those, and the keywords that say where and for how long a key is taken."""

    undone_by: Undoers
    shared: bool
    within: timedelta | None


class OnceOptions(KeyLifeOptions, total=False):
    key: Required[str | Iterable[str]]


class RepeatingOptions(CommonOptions, total=False):
    key: Names


class AllOptions(KeyLifeOptions, total=False):
    key: Names
    repeat: Repeat


class ToolMethods:
    """The part of `Proxy` that declares tools."""

    _site: ProxySite

    @overload
    def once(self, function: F, /, **options: Unpack[OnceOptions]) -> F: ...
    @overload
    def once(
        self, function: None = None, /, **options: Unpack[OnceOptions]
    ) -> Callable[[F], F]: ...
    def once(
        self,
        function: Any = None,
        /,
        *,
        name: str | None = None,
        key: str | Iterable[str],
        ignore: Names = None,
        label: str | None = None,
        undo: Callable[..., Any] | None = None,
        undone_by: Undoers = None,
        idempotent: bool | timedelta = False,
        reconcile: Callable[..., Any] | None = None,
        not_sent: NotSentErrors = (),
        not_sent_result: Predicate | None = None,
        lands_within: timedelta | None = None,
        shared: bool = True,
        within: timedelta | None = None,
        approval: NeedsApprovalIf = False,
        wait: float | timedelta = DEFAULT_WAIT_SECONDS,
    ) -> Any:
        """Declare a tool that runs once for each key, such as a payment, a refund or a booking.

        It is `tool` with a required key, which is shared by all the runs in a scope. A later call
        with that key gets the first call's result, or `Conflict` if its other arguments differ.
        Another run is given that result only if the scope is named, since otherwise it may be
        another customer's. It then gets a `Conflict` that says only that the key is taken.

        Args:
            function: The function, when this is not used as a decorator.
            key: The argument, or arguments, that say which thing the call is about, such as
                "order", "request.order" or, for a method, "self.shop".
            shared: False makes each key one action in each run, and not in the whole scope.
            name, ignore, label, undo, undone_by, within, approval, wait: As for `tool`.
            idempotent, reconcile, not_sent, not_sent_result: As for `tool`.
            lands_within: As for `tool`. A call waits for that time to pass, if it fits in `wait`.

        Raises:
            TypeError, ValueError: There is no key, or as for `tool`.

        Example:
            >>> @proxy.once(key="invoice")
            ... def pay(invoice: str, cents: int) -> None:
            ...     print("paying", invoice)
            >>> for chat in ("monday", "tuesday"):
            ...     with proxy.run(chat, scope="acme"):
            ...         pay("A-1", 900)
            paying A-1
        """
        if key is None:
            raise TypeError('once needs a key, such as key="order", to say what runs once')
        return _declare(locals(), waits_out_doubts=True, is_private=True)

    @overload
    def when_meant(self, function: F, /, **options: Unpack[RepeatingOptions]) -> F: ...
    @overload
    def when_meant(
        self, function: None = None, /, **options: Unpack[RepeatingOptions]
    ) -> Callable[[F], F]: ...
    def when_meant(
        self,
        function: Any = None,
        /,
        *,
        name: str | None = None,
        key: Names = None,
        ignore: Names = None,
        label: str | None = None,
        undo: Callable[..., Any] | None = None,
        idempotent: bool | timedelta = False,
        reconcile: Callable[..., Any] | None = None,
        not_sent: NotSentErrors = (),
        not_sent_result: Predicate | None = None,
        lands_within: timedelta | None = None,
        approval: NeedsApprovalIf = False,
        wait: float | timedelta = DEFAULT_WAIT_SECONDS,
    ) -> Any:
        """Declare a tool that may rightly get the same request again, such as a setter or a send.

        It is `tool` with `repeat="auto"`. An equal call runs again, unless it duplicates a call
        that was just made or repeats one from before a restore or a restart. Use it bare or with
        options.

        Args:
            function: The function, when the decorator is used bare.
            key: The argument, or arguments, that say which thing the call is about. A lost call or
                a doubt then holds up only the calls about the same thing.
            name, ignore, label, undo, approval, wait: As for `tool`.
            idempotent, reconcile, not_sent, not_sent_result: As for `tool`.
            lands_within: As for `once`.

        Raises:
            TypeError, ValueError: As for `tool`.

        Example:
            >>> @proxy.when_meant(key="lamp")
            ... def switch(lamp: str, to: str) -> None:
            ...     print(lamp, to)
            >>> with proxy.run("evening"):
            ...     for to in ("on", "on", "off", "on"):
            ...         switch("porch", to)
            porch on
            porch off
            porch on
        """
        return _declare(locals(), repeat="auto", waits_out_doubts=True)

    @overload
    def every_time(self, function: F, /, **options: Unpack[RepeatingOptions]) -> F: ...
    @overload
    def every_time(
        self, function: None = None, /, **options: Unpack[RepeatingOptions]
    ) -> Callable[[F], F]: ...
    def every_time(
        self,
        function: Any = None,
        /,
        *,
        name: str | None = None,
        key: Names = None,
        ignore: Names = None,
        label: str | None = None,
        undo: Callable[..., Any] | None = None,
        idempotent: bool | timedelta = False,
        reconcile: Callable[..., Any] | None = None,
        not_sent: NotSentErrors = (),
        not_sent_result: Predicate | None = None,
        lands_within: timedelta | None = None,
        approval: NeedsApprovalIf = False,
        wait: float | timedelta = DEFAULT_WAIT_SECONDS,
    ) -> Any:
        """Declare a tool whose every call counts, such as ordering a coffee or running a command.

        It is `tool` with `repeat=True`. Every call runs, except those that repeat calls from before
        a restore or a restart. Use it bare or with options.

        Args:
            function: The function, when the decorator is used bare.
            key: The argument, or arguments, that say which thing the call is about. A repeated
                call that is worded differently then raises `Conflict`, and does not run.
            name, ignore, label, undo, approval, wait: As for `tool`.
            idempotent, reconcile, not_sent, not_sent_result: As for `tool`.
            lands_within: As for `once`.

        Raises:
            TypeError, ValueError: As for `tool`.

        Example:
            >>> @proxy.every_time
            ... def brew(drink: str) -> None:
            ...     print("brewing", drink)
            >>> for attempt in range(2):
            ...     with proxy.run("table-4"):
            ...         brew("tea")
            ...         brew("tea")
            brewing tea
            brewing tea
        """
        return _declare(locals(), repeat=True, waits_out_doubts=True)

    @overload
    def tool(self, function: F, /, **options: Unpack[AllOptions]) -> F: ...
    @overload
    def tool(self, function: None = None, /, **options: Unpack[AllOptions]) -> Callable[[F], F]: ...
    def tool(
        self,
        function: Any = None,
        /,
        *,
        name: str | None = None,
        key: Names = None,
        ignore: Names = None,
        label: str | None = None,
        undo: Callable[..., Any] | None = None,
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

        `once`, `when_meant` and `every_time` are this decorator with the options that most tools
        need, so try those first.

        Use it bare or with options, nearest the function and below any framework's decorator. The
        result has the function's signature and docstring, and is async if the function is. A
        definition may be run again, as in a notebook: each result keeps its own function, and
        `tools` has the latest.

        A call must be made inside `proxy.run`. It raises `Denied`, or a subclass, if it is refused
        and the function was not run. If the function raises, the caller gets that error and the
        action is in doubt, so the same call then raises `InDoubt`. To avoid that, raise `NotSent`
        or `ToolFailed`, or declare `not_sent`, `idempotent` or `reconcile`.

        Args:
            function: The function, when the decorator is used bare.
            name: Identifies the tool in the record. By default, the function's name. A tool that
                changes its name no longer finds its earlier actions.
            key: The argument, or arguments, that say which thing the call is about, such as "order"
                or the dotted path "request.order". A method's key may name an attribute, such as
                "self.shop". Unless the tool has `repeat`, a later call with the same key is
                replayed if its other arguments match, and raises `Conflict` if they differ.
            ignore: Arguments or dotted paths that are neither compared, stored nor logged, such as
                secrets, clients and free text that a model may reword.
            label: What policies and workflows call the action. It may have fields, as in
                "pay:{supplier}". By default, the tool's name.
            repeat: What an equal call means. With False, it gets the first call's result. With
                "auto", it runs again, unless it duplicates a call that was just made or repeats one
                from before a restore or a restart. With True, every call runs, except those that
                repeat calls from before a restore or a restart.
            undo: A function that takes the call's effect back, for plans and `Run.undo`. It takes,
                by name, any of the tool's stored arguments and `result`. Decorate it as a tool to
                give it `idempotent`, `reconcile` or `not_sent`.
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
            ValueError: Another function has the name, or an option does not fit the function's
                parameters or the other options.

        Example:
            >>> @proxy.tool(key="guest")  # Unlike a key of `once`, this is for one run only.
            ... def invite(guest: str) -> None:
            ...     print("inviting", guest)
            >>> for party in ("spring", "spring", "autumn"):
            ...     with proxy.run(party):
            ...         invite("ana")
            inviting ana
            inviting ana
        """
        return _declare(locals())

    @property
    def tools(self) -> Mapping[str, Callable[..., Any]]:
        """The decorated functions, by tool name."""
        return MappingProxyType(self._site.functions)


def _declare(arguments: Mapping[str, Any], **fixed: Any) -> Any:
    """Carry out a decorator, given its own arguments and the options that it sets itself."""
    options = {**arguments, **fixed}
    site, function = options.pop("self")._site, options.pop("function")
    declaration = Declaration(site, options)
    return declaration if function is None else declaration(function)


@dataclass(frozen=True, eq=False)
class Declaration(Mapping[str, Any]):
    """A decorator that has its options and no function yet.

    It is also a mapping of those options, so an adapter's `tools` takes it in place of a dict.
    """

    _site: ProxySite
    _options: Mapping[str, Any]
    _any_function: bool = False

    def __getitem__(self, option: str) -> Any:
        return self._options[option]

    def __iter__(self) -> Iterator[str]:
        return iter(self._options)

    def __len__(self) -> int:
        return len(self._options)

    def __hash__(self) -> int:
        return hash(tuple(sorted(self._options)))

    def for_adapter(self, proxy: ToolMethods, name: str, *, replaces: bool = False) -> Declaration:
        """The same for an adapter's proxy, under `name` unless the options have one.

        With `replaces`, the function may take the name from one with another definition.
        """
        named = {**self, "name": name if self["name"] is None else self["name"]}
        return replace(self, _site=proxy._site, _options=named, _any_function=replaces)

    def __call__(self, function: Any) -> Any:
        if isinstance(function, staticmethod | classmethod):
            return type(function)(self(function.__func__))
        site = self._site
        tool = ProxyTool(site, function, **self._options)
        if tool.lands_within is not None and tool.reconcile is None:
            reporting.warn(f"{tool.name}: lands_within has no effect without reconcile")
        reporting.start_counters([tool.name])
        governed = _govern(site, tool)
        with site.registering:
            site.adopt_tools()
            registry.register(site, tool, any_function=self._any_function)
            site.functions[tool.name] = governed
        return governed


def _govern(site: Site, tool: Tool) -> Callable[..., Any]:
    """What a decorator returns.

    For a plain function it is a plain function, which `pickle` finds by its name. A bound method, a
    partial or a callable object has no name to be found by, so it gets a stand-in.
    """
    governed: Any = _wrapper(site, tool)
    if type(tool.function) is not FunctionType:
        governed = Remade(governed, functools.partial(_wrapper, site), tool)
    setattr(governed, TOOL_ATTRIBUTE, tool)
    return cast("Callable[..., Any]", governed)


def _wrapper(site: Site, tool: Tool) -> Callable[..., Any]:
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
    return governed
