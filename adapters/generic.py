"""Governs tools in any framework that takes plain functions. It needs no extra."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import inspect
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar, cast

from onceward import Authority, Denied, OncewardError, Proxy, Rule
from onceward.adapters._shared.dispatching import as_text, by_name, finish_elsewhere
from onceward.adapters._shared.runs import ToolOptions, declarations, govern
from onceward.adapters._shared.wording import NO_RUN
from onceward.adapters.base import Adapter, Answer, Consent, Name, OpenTurn
from onceward.turns import ToolCall

__all__ = ["NoResult", "OncewardTools"]

F = TypeVar("F", bound=Callable[..., Any])

KEPT_RUNS = 1000
"""How many runs that `run_id` opened stay open. A call to an older one counts as a restart."""

_NO_RUN = (
    "the call was not sent, because onceward cannot tell which run it belongs to. The program must "
    "give OncewardTools a run_id, or enter `with proxy.run(...), tools.carry():`. If the framework "
    "starts its own threads, conversations that overlap need an OncewardTools each"
)


class NoResult(OncewardError):
    """A wrapped function has no result to give. The message tells the model why.

    `__cause__` is the refusal, such as `NeedsApproval` or `InDoubt`. It is None where generated
    code would have got an old result that is no longer true.
    """


class _Carried(NamedTuple):
    run_id: str
    context: contextvars.Context


class OncewardTools:
    """Wraps functions for a framework that has no adapter of its own.

        tools = OncewardTools(proxy)
        agent = SomeAgent(tools=[tools.wrap(refund)])
        with proxy.run("ticket-7", turn=message_id), tools.carry():
            agent.run(message)

    It sees no history. The model counts as knowing what was returned within one `proxy.run` block,
    so give each attempt at a request a block of its own. With `run_id` in place of a block, an
    attempt lasts until `turn` gives another name, or for the life of this object.

    Args:
        proxy: The proxy that governs the functions.
        for_code: Set it if the model writes code that calls the functions. A replay then returns
            the stored value itself, and not a text that begins "Already done".
        on_replay: Is given each replay's note, so that you can show it to a model that writes code.
        on_refusal: For a framework that hides exceptions from the model. It is given the
            `NoResult`, and what it returns or raises takes that error's place.
        tools: Governs functions that are not decorated. By each one's name, a decorator or the
            keywords of `Proxy.tool`, as in `{"refund": proxy.once(key="order")}`.
        run_id: The run's id, or a function that gives it from a `ToolCall` with the call's `name`
            and `arguments`. An enclosing `proxy.run` wins over it. With no run, calls are refused.
        scope: The runs that share keys and budgets, given like `run_id`.
        turn: Names the request being served, as for `Proxy.run`. Given like `run_id`.
        consent: Taken as by every adapter, but unused: with no history, no rewind is made.
        workflow, policy, rules, authority: As for `Proxy.run`.

    Raises:
        TypeError, ValueError: An option is not valid.
    """

    def __init__(
        self,
        proxy: Proxy,
        *,
        for_code: bool = False,
        on_replay: Callable[[str], object] | None = None,
        on_refusal: Callable[[NoResult], Any] | None = None,
        tools: ToolOptions | None = None,
        run_id: Name[ToolCall] = None,
        scope: Name[ToolCall] = None,
        turn: Name[ToolCall] = None,
        consent: Consent = False,
        workflow: Any = None,
        policy: Any = None,
        rules: Mapping[str, Rule] | None = None,
        authority: Authority | None = None,
    ) -> None:
        if not all(each is None or callable(each) for each in (on_replay, on_refusal)):
            raise TypeError("on_replay and on_refusal take functions")
        if for_code and on_refusal:
            raise ValueError("for_code takes no on_refusal: code would use its value as a result")
        self._adapter = Adapter[ToolCall](
            proxy,
            run_id=run_id,
            scope=scope,
            turn=turn,
            consent=consent,
            workflow=workflow,
            policy=policy,
            rules=rules,
            authority=authority,
        )
        # `wrap` decorates these itself. A stand-in would replay their results without their types.
        self._adapter.tools = declarations(proxy, tools)
        self._for_code, self._on_replay, self._on_refusal = for_code, on_replay, on_refusal
        self._run_id, self._turn = run_id, turn
        self._wrapped: set[str] = set()
        self._lock = threading.Lock()
        self._carried: dict[object, _Carried] = {}
        self._kept: dict[str, tuple[str | None, OpenTurn]] = {}
        """For each run that `run_id` opened, its latest request. The oldest comes first."""

    def __getstate__(self) -> dict[str, Any]:
        """A copy is another worker, with no open blocks and no attempt under way."""
        return vars(self) | {"_lock": None, "_carried": {}, "_kept": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def wrap(self, function: F) -> F:
        """Give a function to hand to the framework, with the same name, docstring and signature.

        It is async if the original is. It returns the tool's result, with a note ahead of a
        replay, and raises `NoResult` for a refusal. The tool's own exceptions pass through.

        Args:
            function: A decorated function, one that `tools` names, or one that is not governed.
                Wrap those too, so that the crash kit can find a forgotten decorator.

        Raises:
            TypeError: It is a generator, or is not a function.
            ValueError: Its options in `tools` do not fit it.
        """
        if not (inspect.isroutine(function) or isinstance(function, functools.partial)):
            raise TypeError(
                f"wrap takes a function, not a {type(function).__name__}; wrap the function "
                "first, and make the framework's tool from the result"
            )
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator cannot be wrapped, since it runs after its call returns")
        adapter, signature = self._adapter, inspect.signature(function)
        (name,) = by_name(adapter.proxy, [function])
        adapter.check_function(name, function)
        self._wrapped.add(name)
        body = function if name in adapter.tools else None
        target = govern(adapter.proxy, adapter.tools[name], function) if body else function

        def stated(args: tuple[Any, ...], kwargs: dict[str, Any]) -> ToolCall:
            try:
                bound = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{name} was not run: {error}") from None
            bound.apply_defaults()
            return ToolCall("", name, dict(bound.arguments))

        def blocking(*args: Any, **kwargs: Any) -> Any:
            def work() -> Any:  # A plain decorator may pass on a coroutine, which needs the run.
                value = target(*args, **kwargs)
                return finish_elsewhere(value) if inspect.isawaitable(value) else value

            with self._turn_for(call := stated(args, kwargs)) as turn:
                return self._result(turn.answer(call, work, body=body))

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            work = functools.partial(target, *args, **kwargs)
            with self._turn_for(call := stated(args, kwargs)) as turn:
                return self._result(await turn.aanswer(call, work, body=body))

        wrapper = awaited if inspect.iscoroutinefunction(function) else blocking
        wrapper.__name__ = wrapper.__qualname__ = name  # A partial has none to copy.
        return cast("F", functools.wraps(function)(wrapper))

    @contextlib.contextmanager
    def carry(self) -> Iterator[None]:
        """For this block, lend the enclosing run to threads that the framework starts without it.

        They get the block's other context variables too. Such a thread does not show whose it is,
        so while this object has several blocks open its calls are refused, unless a `run_id`
        function picks one. Give conversations that overlap an `OncewardTools` each.

        Raises:
            RuntimeError: There is no enclosing `proxy.run`.
        """
        run, key = self._adapter.proxy.current_run(), object()
        if run is None:
            raise RuntimeError("no run to carry: write `with proxy.run(...), tools.carry():`")
        self._carried[key] = _Carried(run.id, contextvars.copy_context())
        try:
            yield
        finally:
            del self._carried[key]

    @contextlib.contextmanager
    def _turn_for(self, call: ToolCall) -> Iterator[OpenTurn]:
        """In order: the run that the call is inside, one that is carried, or that of `run_id`."""
        adapter = self._adapter
        adapter.check_offered(self._wrapped.copy())
        if adapter.proxy.current_run():
            yield adapter.turn(call, None)
            return
        blocks = list(self._carried.copy().values())
        if blocks and callable(self._run_id):
            with contextlib.suppress(LookupError):  # It may read a variable that the thread lacks.
                named = self._run_id(call)
                blocks = [each for each in blocks if named in (None, each.run_id)]
        if len(blocks) != 1:
            yield OpenTurn(None, {}) if blocks else self._own_turn(call)
            return
        tokens = [variable.set(value) for variable, value in blocks[0].context.items()]
        try:
            yield adapter.turn(call, None)
        finally:
            for token in tokens:
                token.var.reset(token)

    def _own_turn(self, call: ToolCall) -> OpenTurn:
        run_id = self._run_id(call) if callable(self._run_id) else self._run_id
        if run_id is None:
            return OpenTurn(None, {})
        name = self._turn(call) if callable(self._turn) else self._turn
        fresh = name, self._adapter.turn(call, None, run_id=run_id)
        with self._lock:
            last = self._kept.pop(run_id, fresh)
            kept = self._kept[run_id] = last if last[0] == name else fresh
            if len(self._kept) > KEPT_RUNS:
                del self._kept[next(iter(self._kept))]
        return kept[1]

    def _result(self, answer: Answer) -> Any:
        if type(answer.error) is Denied and str(answer.error) == NO_RUN:
            warnings.warn(_NO_RUN, stacklevel=3)  # The framework may tell only the model.
            answer = answer._replace(note=f"Refused: {_NO_RUN}")
        if answer.refused or (self._for_code and answer.outdated):
            error = NoResult(as_text(answer))
            error.__cause__ = answer.error
            if self._on_refusal is None:
                raise error
            return self._on_refusal(error)
        if answer.note and self._on_replay:
            self._on_replay(answer.note)
        return as_text(answer) if answer.note and not self._for_code else answer.value
