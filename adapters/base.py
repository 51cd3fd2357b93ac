"""What every adapter shares: its options, opening the run, and wording a reply for the model.

An adapter translates. It gives `Adapter.turn` a framework's history, runs each of the framework's
tools through `answer` or `aanswer`, and makes the framework's kind of reply from the `Answer`.
"""

from __future__ import annotations

import contextlib
import difflib
import functools
import inspect
import logging
import warnings
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from onceward import Authority, Denied, Held, HistoryEntry, Proxy, Rule, Run
from onceward.adapters._shared.briefing import briefing_text, without_briefings
from onceward.adapters._shared.reply_data import data_of
from onceward.adapters._shared.runs import StandIns, ToolOptions, declarations, tool_name
from onceward.adapters._shared.wording import NO_RUN, refusal_text, reply_note
from onceward.turns import REFUSALS, Item, Lane, Reply, ToolCall, Turn

__all__ = ["Adapter", "Answer", "OpenTurn"]

C = TypeVar("C")
"""What a framework knows of the call in hand, such as its context object."""

Name = str | Callable[[C], str | None] | None
Consent = bool | Authority | Sequence[bool | Authority]
Inherited = Callable[[list[HistoryEntry]], tuple[Collection[str], Collection[str]]]


class Answer(NamedTuple):
    """What to give the model for one call.

    Attributes:
        value: The tool's result, or None if the call was refused.
        note: Text to put ahead of the value, or in its place if the call was refused. Usually
            empty.
        refused: Whether the call was refused.
        error: The refusal that the note describes.
        outdated: Whether the value is an old result that a later call has made untrue.
        data: The same for programs, as plain JSON. Empty if no governed call was made. `kind` is
            "sent", "replayed", "outdated", "needs_approval", "conflict", "diverged", "denied",
            "held", "in_doubt", "not_sent" or "failed". `action` and `request_id` are there if there
            is one.
    """

    value: Any
    note: str = ""
    refused: bool = False
    error: Exception | None = None
    outdated: bool = False
    data: Mapping[str, str] = {}

    @property
    def held(self) -> bool:
        """Whether a plan holds the call. It has no value, but give a model the note as no error."""
        return isinstance(self.error, Held)


class Adapter(Generic[C]):
    """The options that all adapters take, checked once and applied to every turn.

    Args:
        proxy: The proxy whose tools the agent calls.
        tools: Governs tools that are not decorated. By each one's name, a decorator or the
            keywords of `Proxy.tool`, as in `{"refund": proxy.once(key="order")}`.
        run_id: The run's id, or a function of the framework's context that gives it. An enclosing
            `proxy.run` wins over it. With no run, governed calls are refused.
        scope: The runs that share keys and budgets, given in the same two ways.
        turn: A function of the context that names the request being served, such as the id of the
            user's message. It is for frameworks that hide the history.
        consent: Lets a rewind give up an unfinished workflow, as for `Run.restore`.
        workflow, policy, rules, authority: As for `Proxy.run`. If an enclosing run does not hold
            them, they draw a warning.

    Raises:
        TypeError, ValueError: An option is not valid.
    """

    def __init__(
        self,
        proxy: Proxy,
        *,
        tools: ToolOptions | None = None,
        run_id: Name[C] = None,
        scope: Name[C] = None,
        turn: Name[C] = None,
        consent: Consent = False,
        workflow: Any = None,
        policy: Any = None,
        rules: Mapping[str, Rule] | None = None,
        authority: Authority | None = None,
    ) -> None:
        if not isinstance(proxy, Proxy):
            raise TypeError(f"expected a Proxy, not {type(proxy).__name__}")
        given = consent if isinstance(consent, list | tuple) else [consent]
        if not all(isinstance(each, bool | Authority) for each in given):
            raise TypeError("consent takes True, an Authority, or a list of them")
        self.proxy = proxy
        self.tools = declarations(proxy, tools)
        self._run_id, self._scope, self._turn, self._consent = run_id, scope, turn, consent
        self._definition: dict[str, Any] = {
            "workflow": workflow,
            "policy": policy,
            "rules": rules,
            "authority": authority,
        }
        # Bad options fail here and not at the first call. Nothing is opened yet.
        fixed: Any = [None if callable(each) else each for each in (run_id, scope, turn)]
        self._run("any" if fixed[0] is None else fixed[0], *fixed[1:])
        self._stand_ins = StandIns(proxy, self.tools)
        self._offered: set[str] = set()
        self._definitions: dict[str, str] = {}
        self._briefs = False
        """Whether the adapter that owns this one was given `brief=True`."""

    def _run(self, run_id: str, scope: str | None, turn: str | None) -> Any:
        return self.proxy.run(run_id, scope=scope, turn=turn, **self._definition)

    def turn(
        self,
        context: C,
        history: Iterable[Item] | None,
        *,
        run_id: str | None = None,
        default_run_id: str | None = None,
        inherited: Inherited | None = None,
        lane: Lane | None = None,
    ) -> OpenTurn:
        """Begin a model turn. Nothing is read or stored until one of its calls is governed.

        Args:
            context: What the options that are functions are called with.
            history: As for `Run.turn`: newest first, starting with the turn to answer, or None.
            run_id: Wins over the option of that name.
            default_run_id: The framework's own name for the conversation, if it has one.
            inherited, lane: As for `Run.turn`.
        """

        def value(option: Name[C]) -> str | None:
            return option(context) if callable(option) else option

        run: Any = self.proxy.current_run()
        scoping = None
        if run is not None:
            scoping = self._meet(run, context)
        else:
            if run_id is None:
                run_id = default_run_id if self._run_id is None else value(self._run_id)
            run = None if run_id is None else self._run(run_id, value(self._scope), None)
        options = {"name": value(self._turn), "consent": self._consent, "inherited": inherited}
        history = None if history is None else without_briefings(history)
        return OpenTurn(run and run.turn(history, lane=lane, **options), self._stand_ins, scoping)

    def _check_needs_no_context(self, run_id: str | None) -> None:
        """Before a turn is begun from a history alone, outside the framework."""
        is_named = run_id is not None or self.proxy.current_run()
        if any(map(callable, (None if is_named else self._run_id, self._scope, self._turn))):
            raise TypeError(
                "briefing has no context to give the function in run_id, scope or turn. Make the "
                "adapter with brief=True, which has one"
            )

    def _enter_scope(self, run_id: str, scope: str | None) -> None:
        """Raises `ValueError` if the run is in another scope."""
        with self._run(run_id, scope, None):
            pass

    def _meet(self, run: Run, context: C) -> Any:
        """Warn of the options that an enclosing run lacks, since only its start could store them.

        A scope can still be entered. If that is needed, this gives the block that does it.
        """
        if self._scope is None and all(each is None for each in self._definition.values()):
            return None
        try:
            scope = self._scope(context) if callable(self._scope) else self._scope
        except Exception as error:  # It may need a context that only `run_id` would come with.
            _warn_of_lost_scope(f"its function raised {type(error).__name__}")
            scope = None
        missing = self._run(run.id, scope, None).missing_from(run)
        if lacking := [each for each in missing if each != "scope"]:
            warnings.warn(
                f"the adapter's {' and '.join(lacking)} will not apply to the run {run.id!r}, "
                f"which keeps what it started with. Give {'= and '.join(lacking)}= "
                "to the enclosing proxy.run(...) too, so that new runs start with the same",
                stacklevel=2,
            )
        return self.proxy.run(run.id, scope=scope) if "scope" in missing else None

    def check_offered(self, names: Iterable[str]) -> None:
        """Warn of each name in `tools` that no tool has had so far, since nothing governs it.

        Args:
            names: The names of the tools that the framework is offering to the model.
        """
        self._offered.update(names)
        others = sorted(self._offered - self.tools.keys())
        for name in self.tools.keys() - self._offered:
            close = [each for each in others if each.endswith(f"_{name}")]
            close += difflib.get_close_matches(name, others, 1)
            advice = "if it is an MCP server's tool, put onceward-mcp in front of that server"
            advice = f"did you mean {close[0]!r}?" if close else advice
            warnings.warn(
                f"tools names {name!r}, but onceward was given no tool of that name, so those "
                f"options govern nothing; {advice}",
                stacklevel=3,
            )

    def check_parameters(self, name: str, parameters: Collection[str] | None) -> None:
        """Check that a tool in `tools` has the arguments that its `key` and `ignore` name.

        Args:
            name: The tool's name in `tools`.
            parameters: The names of its parameters. If they are not known, nothing is checked.

        Raises:
            ValueError: It lacks one.
        """
        for option in ("key", "ignore"):
            given = self.tools[name].get(option) or ()
            for path in [given] if isinstance(given, str) else given:
                if parameters and path not in parameters and path.split(".")[0] not in parameters:
                    known = ", ".join(sorted(set(parameters)))
                    raise ValueError(
                        f"{name}: {option} names {path!r}, but its parameters are {known}"
                    )

    def check_namesake(self, name: str, definition: object) -> None:
        """Warn if a name in `tools` fits two different tools, which would then count as one.

        Args:
            name: The tool's name in the framework.
            definition: Its function, or if it has none, its description.
        """
        if name not in self.tools:
            return
        definition = inspect.unwrap(definition) if callable(definition) else definition
        definition = definition.func if isinstance(definition, functools.partial) else definition
        if not isinstance(definition, str):  # A function may be made anew for each conversation.
            named: Any = definition if hasattr(definition, "__qualname__") else type(definition)
            definition = f"{named.__module__}.{named.__qualname__}"
        if (first := self._definitions.setdefault(name, definition)) != definition:
            warnings.warn(
                f"tools names {name!r}, which fits two tools: {first!r} and {definition!r}. They "
                "count as one, so a call to either may get the other's result and not run. Give "
                "them different names, or decorate their functions",
                stacklevel=3,
            )

    def check_function(self, name: str, function: object) -> None:
        """Warn if the framework was given a tool's function from before `@proxy.tool` wrapped it.

        Args:
            name: The tool's name in the framework.
            function: What the framework will call for it.
        """
        governed = list(self.proxy.tools.values())
        while function is not None and name not in self.tools:
            function = function.__func__ if inspect.ismethod(function) else function
            if tool_name(self.proxy, function):
                return
            if any(function is getattr(each, "__wrapped__", None) for each in governed):
                warnings.warn(
                    f"{name} runs ungoverned: the framework was given the function from before "
                    "onceward's decorator was applied. Put that nearest the function, below the "
                    "framework's decorator",
                    stacklevel=3,
                )
                return
            function = getattr(function, "__wrapped__", getattr(function, "func", None))


class TakesOptions(Generic[C]):
    """A base for an adapter's class, which gives it the keywords of `Adapter`, and `brief`."""

    def __init__(
        self,
        proxy: Proxy,
        *,
        tools: ToolOptions | None = None,
        run_id: Name[C] = None,
        scope: Name[C] = None,
        turn: Name[C] = None,
        consent: Consent = False,
        workflow: Any = None,
        policy: Any = None,
        rules: Mapping[str, Rule] | None = None,
        authority: Authority | None = None,
        brief: bool = False,
    ) -> None:
        if not isinstance(brief, bool):
            raise TypeError(f"brief takes True or False, not {brief!r}")
        self._adapter = Adapter(
            proxy,
            tools=tools,
            run_id=run_id,
            scope=scope,
            turn=turn,
            consent=consent,
            workflow=workflow,
            policy=policy,
            rules=rules,
            authority=authority,
        )
        self._adapter._briefs = brief
        self._set_up()

    def _set_up(self) -> None:
        """The rest of the construction. Override it if the framework's class takes arguments."""
        super().__init__()


class OpenTurn:
    """One message of the model, whose calls are being answered. `Adapter.turn` makes it."""

    def __init__(
        self, turn: Turn | None, stand_ins: Mapping[str, Callable[..., Any]], scoping: Any = None
    ) -> None:
        self._turn, self._stand_ins = turn, stand_ins
        self._scoping = scoping
        """Puts the enclosing run in the adapter's scope when it is entered. None once it is."""

    @contextlib.contextmanager
    def _entering_scope(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            _warn_of_lost_scope(str(error))
        self._scoping = None

    def answer(
        self,
        index: int | ToolCall | None,
        tool: Callable[[], Any],
        *,
        foreign: tuple[str, Mapping[str, Any]] | None = None,
        body: Callable[..., Any] | None = None,
        context: Callable[[inspect.Parameter], bool] | None = None,
        not_sent: Any = (),
        is_error: Callable[[Any], object] | None = None,
    ) -> Answer:
        """Run one of the turn's calls, governed or not, and word the reply.

        Args:
            index: The call's place among the turn's calls, as for `Turn.answer`.
            tool: Runs the framework's tool.
            foreign: For a tool named in `tools`, that name and the validated arguments. `tool` is
                then the governed body, so it must return something that can be stored.
            body, context, not_sent, is_error: As for `Run.observe`.

        Raises:
            Whatever the tool raises, and `StoreError`. Refusals come back in the answer.
        """
        if self._turn is None:
            try:
                return _refused(Denied(NO_RUN)) if foreign else Answer(tool())
            except REFUSALS as error:
                return _refused(_with_no_run(error))
        if scoping := self._scoping:
            with self._entering_scope(), scoping:
                pass
        call = None
        if foreign:
            call, body = (self._stand_ins[foreign[0]], foreign[1]), lambda **_: tool()
        reply = self._turn.answer(
            index, call or tool, body=body, context=context, not_sent=not_sent, is_error=is_error
        )
        return _worded(reply)

    async def aanswer(
        self,
        index: int | ToolCall | None,
        tool: Callable[[], Awaitable[Any]],
        *,
        foreign: tuple[str, Mapping[str, Any]] | None = None,
        body: Callable[..., Any] | None = None,
        context: Callable[[inspect.Parameter], bool] | None = None,
        not_sent: Any = (),
        is_error: Callable[[Any], object] | None = None,
    ) -> Answer:
        """`answer`, for a `tool` whose result is awaited.

        See `answer` for `index`, `foreign`, `body`, `context`, `not_sent` and `is_error`.
        """
        if self._turn is None:
            try:
                return _refused(Denied(NO_RUN)) if foreign else Answer(await tool())
            except REFUSALS as error:
                return _refused(_with_no_run(error))
        if scoping := self._scoping:
            with self._entering_scope():
                async with scoping:
                    pass

        async def as_body(**_: Any) -> Any:
            return await tool()

        call = None
        if foreign:
            call, body = (self._stand_ins[foreign[0]], foreign[1]), as_body
        reply = await self._turn.aanswer(
            index, call or tool, body=body, context=context, not_sent=not_sent, is_error=is_error
        )
        return _worded(reply)

    def briefing(self) -> str | None:
        """As for `Turn.briefing`, in words for the model. None if it has lost nothing."""
        return briefing_text(self._turn.briefing()) if self._turn else None

    async def abriefing(self) -> str | None:
        """Like `briefing`."""
        return briefing_text(await self._turn.abriefing()) if self._turn else None

    def keep(self) -> None:
        """As for `Turn.keep`: where a server holds the history, call this for every response."""
        if self._turn:
            self._turn.keep()

    async def akeep(self) -> None:
        """Like `keep`."""
        if self._turn:
            await self._turn.akeep()

    def new_attempt(self, *, keep: bool = False) -> None:
        """As for `Turn.new_attempt`, which explains `keep`: a hidden history starts again."""
        if self._turn:
            self._turn.new_attempt(keep=keep)

    def locate(self) -> None:
        """As for `Turn.locate`: read a history that blocks, now and on this thread."""
        if self._turn:
            self._turn.locate()


def _warn_of_lost_scope(cause: str) -> None:
    warnings.warn(
        f"the adapter's scope will not apply: {cause}. Give the same scope= to the enclosing "
        "proxy.run(...)",
        stacklevel=2,
    )


def _with_no_run(error: Exception) -> Exception:
    """A decorated tool's own advice is for a program that calls it directly."""
    return Denied(NO_RUN) if type(error) is Denied and "outside any run" in str(error) else error


def _refused(error: Exception) -> Answer:
    if str(error) == NO_RUN:  # Otherwise only the model would hear of the program's mistake.
        logging.getLogger("onceward").warning(NO_RUN)
    return Answer(None, refusal_text(error), refused=True, error=error, data=data_of(error))


def _worded(reply: Reply) -> Answer:
    outdated = any(each.outdated for each in reply.outcomes)
    refusal = reply.refusal
    return Answer(
        reply.value,
        reply_note(reply),
        refusal is not None,
        refusal,
        outdated,
        data_of(refusal, reply.outcomes),
    )
