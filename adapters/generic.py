"""Governs tools in any framework that takes plain functions. It needs no extra."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import inspect
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar, cast

from onceward import Authority, Denied, OncewardError, Proxy, Rule
from onceward.adapters._shared.briefing import refuse_brief
from onceward.adapters._shared.dispatching import as_text, by_name
from onceward.adapters._shared.runs import ToolOptions, declarations, govern
from onceward.adapters._shared.wording import NO_RUN
from onceward.adapters.base import Adapter, Answer, Consent, Name, OpenTurn
from onceward.files.remade import Remade
from onceward.turns import ToolCall, run_elsewhere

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
    context: Callable[[], contextvars.Context | None]


class _Kept(NamedTuple):
    request: str | None
    scope: str | None
    turn: OpenTurn


class _NoCall:
    """What a `run_id` function gets from `new_attempt`, which has no call to show it."""

    def __getattr__(self, name: str) -> Any:
        raise _unknown_attempt("the run_id function reads the call, and there is none here")


class OncewardTools:
    """Wraps functions for a framework that has no adapter of its own.

        tools = OncewardTools(proxy)
        agent = SomeAgent(tools=[tools.wrap(refund)])
        with proxy.run("ticket-7", turn=message_id), tools.carry():
            agent.run(message)

    It sees no history. The model counts as knowing what was returned within one `proxy.run` block,
    so give each attempt at a request a block of its own. With `run_id` in place of a block, an
    attempt lasts until `turn` gives another name. Where the framework retries by itself, call
    `new_attempt` from its hook.

    Args:
        proxy: The proxy that governs the functions.
        for_code: Set it if the model writes code that calls the functions. A replay then returns
            the stored value itself, and not a text that begins "Already done".
        on_replay: Is given each replay's note, so that you can show it to a model that writes code.
        on_refusal: For a framework that hides exceptions from the model. It is given the
            `NoResult`, and what it returns or raises takes that error's place.
        pauses: The exception class, or several, by which the framework pauses a tool and later
            runs it again from its top. A governed tool that raises one is unsent, and not in
            doubt. The governed calls that a tool made before it paused are replayed.
        tools: Governs functions that are not decorated. By each one's name, a decorator or the
            keywords of `Proxy.tool`, as in `{"refund": proxy.once(key="order")}`.
        run_id: The run's id, or a function that gives it from a `ToolCall` with the call's `name`
            and `arguments`. An enclosing `proxy.run` wins over it. With no run, calls are refused.
        scope: The runs that share keys and budgets, given like `run_id`.
        turn: Names the request being served, as for `Proxy.run`. Given like `run_id`.
        consent: Taken as by every adapter, but unused: with no history, no rewind is made.
        workflow, policy, rules, authority: As for `Proxy.run`.
        brief: Raises `ValueError`, since a briefing needs the history.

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
        pauses: type[BaseException] | Iterable[type[BaseException]] = (),
        tools: ToolOptions | None = None,
        run_id: Name[ToolCall] = None,
        scope: Name[ToolCall] = None,
        turn: Name[ToolCall] = None,
        consent: Consent = False,
        workflow: Any = None,
        policy: Any = None,
        rules: Mapping[str, Rule] | None = None,
        authority: Authority | None = None,
        brief: bool = False,
    ) -> None:
        refuse_brief(
            brief,
            "wrapped functions see no history",
            "use the framework's own adapter, or give the history to "
            "onceward.adapters.base.Adapter.turn and call its briefing()",
        )
        if not all(each is None or callable(each) for each in (on_replay, on_refusal)):
            raise TypeError("on_replay and on_refusal take functions")
        if for_code and on_refusal:
            raise ValueError("for_code takes no on_refusal: code would use its value as a result")
        self._pauses = _checked_pauses(pauses)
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
        self._run_id, self._scope, self._turn = run_id, scope, turn
        self._wrapped: set[str] = set()
        self._lock = threading.Lock()
        self._carried: dict[object, _Carried] = {}
        self._kept: dict[str, _Kept] = {}
        """For each run that `run_id` opened, its latest request. The oldest comes first."""

    def __getstate__(self) -> dict[str, Any]:
        """A copy is another worker, with no open blocks and no attempt under way."""
        return vars(self) | {"_lock": None, "_carried": {}, "_kept": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def wrap(self, function: F) -> F:
        """Give a function to hand to the framework, with the same name, docstring and signature.

        It is async if the original is. It returns the tool's result, with a note ahead of a
        replay, and raises `NoResult` for a refusal. The tool's own exceptions pass through. A call
        that a plan holds returns a text that says so, or with `for_code` raises `NoResult`.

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
        adapter, pauses, signature = self._adapter, self._pauses, inspect.signature(function)
        (name,) = by_name(adapter.proxy, [function])
        adapter.check_function(name, function)
        adapter.check_namesake(name, function)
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
                return run_elsewhere(value) if inspect.isawaitable(value) else value

            with self._turn_for(call := stated(args, kwargs)) as turn:
                return self._result(turn.answer(call, work, body=body, not_sent=pauses))

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            work = functools.partial(target, *args, **kwargs)
            with self._turn_for(call := stated(args, kwargs)) as turn:
                return self._result(await turn.aanswer(call, work, body=body, not_sent=pauses))

        wrapper = awaited if inspect.iscoroutinefunction(function) else blocking
        wrapper.__name__ = wrapper.__qualname__ = name  # A partial has none to copy.
        return cast("F", Remade(functools.wraps(function)(wrapper), self.wrap, function))

    @contextlib.contextmanager
    def carry(self) -> Iterator[None]:
        """For this block, lend the enclosing run to threads that the framework starts without it.

        They get the block's other context variables too. Such a thread does not show whose it is,
        so while this object has several blocks open its calls are refused, unless a `run_id`
        function picks one. Give conversations that overlap an `OncewardTools` each. The same goes
        for plans that overlap: give each its own, and enter `carry` inside the plan.

        Raises:
            RuntimeError: There is no enclosing `proxy.run`.
        """
        run, key = self._adapter.proxy.current_run(), object()
        if run is None:
            raise RuntimeError("no run to carry: write `with proxy.run(...), tools.carry():`")
        self._carried[key] = _Carried(run.id, run.carried())
        try:
            yield
        finally:
            del self._carried[key]

    def new_attempt(self, *, keep: bool = False, run_id: str | None = None) -> None:
        """Say that the model is starting again. Call it from the framework's retry hook.

        The model has lost what its last attempt was given, so its equal calls are replayed, and
        reworded ones are refused. The run is found as for a call: it is the enclosing one, the one
        that is carried, or that of the option `run_id`. Inside a tool, only the agent that runs
        there starts again. Before a first attempt this does nothing.

        Args:
            keep: True if the last attempt was accepted, and the model goes on to another task.
                What it was given then stays seen, whatever becomes of later attempts.
            run_id: The run that is meant, for a hook from which it cannot be found.

        Raises:
            RuntimeError: It cannot tell whose attempt is meant. Nothing has changed.
            ValueError: `run_id` is not the id of the enclosing run.
        """
        proxy = self._adapter.proxy
        if run := proxy.current_run():
            if run_id not in (None, run.id):
                raise ValueError(f"new_attempt was given {run_id!r} inside the run {run.id!r}")
            run.turn(None).new_attempt(keep=keep)
            return
        if run_id is None and callable(self._run_id):
            with contextlib.suppress(LookupError):  # It may read a variable that the thread lacks.
                run_id = self._run_id(cast("ToolCall", _NoCall()))
        blocks = self._blocks(run_id)
        if len(blocks) > 1:
            raise _unknown_attempt("this thread has no run, and several blocks are being carried")
        if blocks:
            if (context := blocks[0].context()) is None:
                raise _unknown_attempt("this thread has no run, and may belong to any of its plans")
            context.copy().run(self.new_attempt, keep=keep)
            return
        if run_id is None and isinstance(self._run_id, str):
            run_id = self._run_id
        if run_id is None:
            raise _unknown_attempt("there is no run here, and none is being carried")
        if self._run_id is None:
            raise RuntimeError(
                f"new_attempt cannot reach the run {run_id!r} from this thread: enter it with "
                "`with proxy.run(...), tools.carry():`"
            )
        if kept := self._kept.get(run_id):
            kept.turn.new_attempt(keep=keep)

    def _blocks(self, run_id: str | None) -> list[_Carried]:
        """Those of that run that are being carried, or with None, all of them."""
        return [each for each in self._carried.copy().values() if run_id in (None, each.run_id)]

    @contextlib.contextmanager
    def _turn_for(self, call: ToolCall) -> Iterator[OpenTurn]:
        """In order: the run that the call is inside, one that is carried, or that of `run_id`."""
        adapter = self._adapter
        adapter.check_offered(self._wrapped.copy())
        if adapter.proxy.current_run():
            yield adapter.turn(call, None)
            return
        named = None
        if self._carried and callable(self._run_id):
            with contextlib.suppress(LookupError):  # It may read a variable that the thread lacks.
                named = self._run_id(call)
        blocks = self._blocks(named)
        if (context := blocks[0].context() if len(blocks) == 1 else None) is None:
            yield OpenTurn(None, {}) if blocks else self._own_turn(call)
            return
        tokens = [variable.set(value) for variable, value in context.items()]
        try:
            yield adapter.turn(call, None)
        finally:
            for token in tokens:
                token.var.reset(token)

    def _own_turn(self, call: ToolCall) -> OpenTurn:
        run_id = self._run_id(call) if callable(self._run_id) else self._run_id
        if run_id is None:
            return OpenTurn(None, {})
        request, scope = (
            each(call) if callable(each) else each for each in (self._turn, self._scope)
        )
        fresh = _Kept(request, scope, self._adapter.turn(call, None, run_id=run_id))
        last = self._kept.get(run_id)
        if last and last.request == request and scope not in (None, last.scope):
            self._change_scope(run_id, last, fresh)
        with self._lock:
            last = self._kept.pop(run_id, fresh)
            kept = self._kept[run_id] = last if last.request == request else fresh
            if len(self._kept) > KEPT_RUNS:
                del self._kept[next(iter(self._kept))]
        return kept.turn

    def _change_scope(self, run_id: str, last: _Kept, fresh: _Kept) -> None:
        """Put the run in the new scope, or raise `ValueError`. The attempt under way goes on."""
        try:
            self._adapter._enter_scope(run_id, last.scope)  # No call may have opened the run yet.
        except ValueError:
            kept = fresh  # The kept turn has the wrong scope, so none of its calls got through.
        else:
            self._adapter._enter_scope(run_id, fresh.scope)
            kept = last._replace(scope=fresh.scope)
        with self._lock:
            if self._kept.get(run_id) is last:
                self._kept[run_id] = kept

    def _result(self, answer: Answer) -> Any:
        if type(answer.error) is Denied and str(answer.error) == NO_RUN:
            warnings.warn(_NO_RUN, stacklevel=3)  # The framework may tell only the model.
            answer = answer._replace(note=f"Refused: {_NO_RUN}")
        if answer.held and not self._for_code:
            return answer.note
        if answer.refused or (self._for_code and answer.outdated):
            error = NoResult(as_text(answer))
            error.__cause__ = answer.error
            if self._on_refusal is None:
                raise error
            return self._on_refusal(error)
        if answer.note and self._on_replay:
            self._on_replay(answer.note)
        return as_text(answer) if answer.note and not self._for_code else answer.value


def _checked_pauses(given: Any) -> tuple[type[BaseException], ...]:
    pauses = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(each, type) and issubclass(each, BaseException) for each in pauses):
        raise TypeError("pauses takes an exception class or several")
    if any(issubclass(Exception, each) for each in pauses):
        raise ValueError(
            "pauses takes only the framework's own exceptions. If any error counted as a pause, a "
            "call that timed out would be sent again"
        )
    return pauses


def _unknown_attempt(cause: str) -> RuntimeError:
    return RuntimeError(
        f"new_attempt cannot tell whose attempt is meant: {cause}. Call it inside "
        "`with proxy.run(...), tools.carry():`, or name the run with new_attempt(run_id=...)"
    )
