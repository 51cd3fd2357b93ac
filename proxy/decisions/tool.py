"""A registered tool: its function, and what its author has declared about it."""

from __future__ import annotations

import functools
import hashlib
import inspect
import math
import weakref
from collections.abc import Callable, Collection, Iterable, Mapping
from datetime import timedelta
from typing import Any, Literal

from onceward.codec import Parameters, ResultCodec, hints
from onceward.decisions.instances import watch_for
from onceward.decisions.plans import undo_option
from onceward.decisions.sharing.approval import approval_test
from onceward.errors import NotSent
from onceward.model.names import checked_name
from onceward.model.plans.state import UNDO_SUFFIX
from onceward.model.policy.guards import digest, microseconds
from onceward.model.policy.labels import Pieces, owner
from onceward.model.workflow.declare import TOOL_ATTRIBUTE

DEFAULT_WAIT_SECONDS = 120.0
MAX_TOOL_NAME_BYTES = 200

Names = str | Iterable[str] | None
ErrorTypes = type[BaseException] | Iterable[type[BaseException]]
Repeat = bool | Literal["auto"]
Undoers = str | Callable[..., Any] | Iterable[str | Callable[..., Any]] | None
NeedsApprovalIf = bool | Callable[..., object]
Predicate = Callable[[Any], object]
NotSentErrors = type[BaseException] | Predicate | Iterable[type[BaseException] | Predicate]


def is_async(function: object) -> bool:
    while isinstance(function, functools.partial):
        function = function.func
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(
        type(function).__call__
    )


def error_types(types: ErrorTypes) -> tuple[type[BaseException], ...]:
    found = tuple(types) if isinstance(types, Iterable) else (types,)
    if not all(isinstance(each, type) and issubclass(each, BaseException) for each in found):
        raise TypeError("not_sent takes an exception class or several")
    return found


def _checked_predicate(option: str, predicate: Any) -> Predicate:
    """Check a predicate now. It is first called after an effect, which is too late to fail."""
    if not callable(predicate) or isinstance(predicate, type):
        takes = "exception classes and predicates" if option == "not_sent" else "a predicate"
        raise TypeError(f"{option} takes {takes}, not {predicate!r}")
    if is_async(predicate):
        raise TypeError(f"a predicate in {option} must be a plain function, not an async one")
    if not _takes_arguments_of(predicate, lambda subject: None):
        raise TypeError(f"a predicate in {option} must take one argument")
    checked: Predicate = predicate
    return checked


def _classes_and_predicates(
    not_sent: NotSentErrors,
) -> tuple[tuple[type[BaseException], ...], tuple[Predicate, ...]]:
    classes: list[type[BaseException]] = [NotSent]
    predicates: list[Predicate] = []
    several = isinstance(not_sent, Iterable) and not isinstance(not_sent, str)
    for each in not_sent if several else [not_sent]:  # type: ignore[union-attr]
        if isinstance(each, type) and issubclass(each, BaseException):
            classes.append(each)
        else:
            predicates.append(_checked_predicate("not_sent", each))
    return tuple(classes), tuple(predicates)


def _has_signature(function: Any) -> bool:
    """A framework's tool object may be callable, and still hide what its arguments are."""
    try:
        hints.signature(function)
    except (TypeError, ValueError):
        return False
    return callable(function)


def _takes_arguments_of(reconcile: Callable[..., Any], function: Callable[..., Any]) -> bool:
    """Whether `reconcile` can take the tool's arguments. False only if no call would fit.

    It is first called when an action is in doubt, which is too late to find out.
    """
    try:
        theirs = inspect.signature(reconcile, follow_wrapped=False).parameters.values()
        ours = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return True
    (least, most), (needed, taken) = _arity(ours), _arity(theirs)
    return needed <= most and least <= taken


def _undoers(given: Undoers) -> tuple[str, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = []
    for each in given if several else [] if given is None else [given]:  # type: ignore[union-attr]
        tool = getattr(each, TOOL_ATTRIBUTE, None)
        if tool is None and not isinstance(each, str):
            raise TypeError(f"undone_by takes a decorated tool or a tool's name, not {each!r}")
        names.append(
            tool.name if tool else checked_name(each, "a tool's name", MAX_TOOL_NAME_BYTES)
        )
    return tuple(names)


def _arity(parameters: Collection[inspect.Parameter]) -> tuple[int, float]:
    named = [
        each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    required = sum(each.default is each.empty for each in named)
    return required, len(named) if len(named) == len(parameters) else math.inf


class Tool:
    def __init__(
        self,
        function: Callable[..., Any],
        *,
        name: str | None = None,
        key: Names = None,
        ignore: Names = None,
        label: str | None = None,
        repeat: Repeat = False,
        undone_by: Undoers = None,
        undo: Callable[..., Any] | None = None,
        idempotent: bool | timedelta = False,
        reconcile: Callable[..., Any] | None = None,
        not_sent: NotSentErrors = (),
        not_sent_result: Predicate | None = None,
        lands_within: timedelta | None = None,
        shared: bool = False,
        within: timedelta | None = None,
        approval: NeedsApprovalIf = False,
        wait: float | timedelta = DEFAULT_WAIT_SECONDS,
    ) -> None:
        if not _has_signature(function):
            raise TypeError(
                f"a tool must be a function, not a {type(function).__name__}. Put onceward's "
                "decorator nearest the function, below a framework's, and give options as keywords"
            )
        inner = function
        while isinstance(inner, functools.partial):
            inner = inner.func
        name = getattr(inner, "__name__", type(inner).__name__) if name is None else name
        self.name = checked_name(name, "a tool's name", MAX_TOOL_NAME_BYTES)
        for each in (inner, inspect.unwrap(inner), type(inner).__call__):
            if inspect.isgeneratorfunction(each) or inspect.isasyncgenfunction(each):
                raise TypeError(f"{name} is a generator, which cannot be replayed; return a list")
        if not isinstance(repeat, bool) and repeat != "auto":
            raise TypeError(f'repeat takes True, False or "auto", not {repeat!r}')
        if not isinstance(idempotent, bool | timedelta):
            raise TypeError("idempotent takes True, or a timedelta for how long keys are kept")
        if isinstance(idempotent, timedelta) and idempotent < timedelta(0):
            raise ValueError("idempotent cannot be a negative time")
        if reconcile is not None and not callable(reconcile):
            raise TypeError("reconcile takes a function of the tool's arguments")
        if reconcile is not None and not _takes_arguments_of(reconcile, function):
            raise TypeError(f"{name}: reconcile must take the same arguments as the tool")
        if lands_within is not None and not isinstance(lands_within, timedelta):
            raise TypeError("lands_within takes a timedelta")
        if lands_within is not None and lands_within < timedelta(0):
            raise ValueError("lands_within cannot be a negative time")
        self.wait_s = wait.total_seconds() if isinstance(wait, timedelta) else wait
        if not isinstance(self.wait_s, int | float) or math.isnan(self.wait_s) or self.wait_s < 0:
            raise ValueError("wait takes a timedelta or a number of seconds, not below zero")

        self.function = function
        self.is_async = is_async(function)
        self.parameters = Parameters(function, name=self.name, key=key, ignore=ignore, label=label)
        self.instances = watch_for(self.name, function, self.parameters)
        self.results = ResultCodec(function, self.name)
        self.repeat = repeat
        self.undone_by = _undoers(undone_by)
        if self.undone_by and (repeat or key is None):
            raise ValueError(
                f"{name}: undone_by frees the key of an action that runs once, so it needs a key "
                "and no repeat"
            )
        if self.name in self.undone_by:
            raise ValueError(f"{name} cannot be undone by itself; use when_meant for a switch")
        self.shared, self.within_us = shared, microseconds(within, "within")
        self._check_lasting_key()
        self.approval = approval_test(approval, function, self.name)
        self.may_be_freed = bool(self.undone_by or self.shared or self.within_us)
        """Whether a key's action can lose it, other than by a release."""
        self.undoes = False
        """Whether another tool of the proxy is undone by this one."""
        self.waits_out_doubts = False
        """Whether a call waits for a doubt that only needs time, if that fits in `wait`."""
        self.is_private = False
        """Whether another run is given this tool's results only if the scope is named."""
        self.is_stand_in = bool(getattr(function, "__onceward_stand_in__", False))
        """Whether its body is a framework's, which an adapter supplies with each call."""
        self.queued_by: tuple[str, Callable[..., Any] | None] = "", None
        """An adapter may give a stand-in a body for workers, with the name of the service behind
        it. Only the calls that were made to that same service are sent with it."""
        self.queued_pauses: tuple[type[BaseException], ...] = ()
        """What that function raises if only the call's own client can go on."""
        self.is_personal = False
        """Whether the tool has versions that may act for different callers, such as two closures.

        Only a call's own version may then run it, so `recover` does not.
        """
        self.versions: weakref.WeakSet[Tool] = weakref.WeakSet()
        """The tools that were registered under this name and are still in use, such as this one."""
        self.was_told_of_auto = False
        self.idempotent = idempotent
        self.reconcile = reconcile
        self.lands_within = lands_within
        self.not_sent, self.not_sent_if = _classes_and_predicates(not_sent)
        self.not_sent_result = not_sent_result
        if not_sent_result is not None:
            _checked_predicate("not_sent_result", not_sent_result)
        self.peers: Mapping[str, Tool] = {}
        """The tools of the same proxy, once this one is registered."""
        self._declared_in: tuple[frozenset[str], int, bool] = (frozenset(), 0, False)
        self.undo = None if undo is None else undo_option.checked(undo, self.parameters, self.name)
        self.undoing = self.undo and self._tool_for(self.undo)
        """The tool that sends this one's undoings."""

    original: Tool | None = None
    """For such a tool, the one whose actions it undoes."""

    def _tool_for(self, undo: undo_option.Undo) -> Tool:
        options = dict(undo.options)
        if reconcile := options.get("reconcile"):
            by_position = undo_option.in_order_of(undo.function, reconcile)
            options["reconcile"] = undo_option.as_tool(by_position, is_async(reconcile))
        body = undo_option.as_tool(undo.function, is_async(undo.function))
        tool = Tool(body, name=self.name + UNDO_SUFFIX, key="undoes", ignore="given", **options)
        tool.original, tool.instances = self, None
        return tool

    def _check_lasting_key(self) -> None:
        if not isinstance(self.shared, bool):
            raise TypeError("shared takes True or False; the runs that share are set by scope=")
        if self.shared and not self.parameters.keyed:
            raise ValueError(f"{self.name}: shared=True needs a key, to say what runs once")
        if self.shared and self.repeat:
            raise ValueError(
                f"{self.name}: shared=True cannot go with repeat, which depends on what one caller "
                "has seen, while a shared key is the same for all. Free the key with undone_by= "
                "or within= instead"
            )
        if self.within_us and self.repeat:
            raise ValueError(
                f"{self.name}: within frees the key of an action that runs once, so it cannot go "
                "with repeat. To limit how often a tool runs, use at_most(..., within=)"
            )

    def make_personal(self) -> None:
        self.is_personal = True
        self.parameters.can_be_complete = False
        if self.undoing:
            self.undoing.is_personal = True

    @functools.cached_property
    def form(self) -> str:
        """What decides which calls are one action: `repeat`, the key, its types, and the names."""
        names = hashlib.sha256(repr(sorted(hints.signature(self.function).parameters)).encode())
        key = ",".join(sorted(self.parameters.key))
        return f"{self.repeat} {key} {self.key_types} {names.hexdigest()[:8]}"

    @functools.cached_property
    def key_types(self) -> str:
        """A digest of those identifying hints that may read one value in several ways."""
        return digest(self.parameters.scalar_hints())[:8]

    @property
    def needs_sight(self) -> bool:
        """Whether what a caller has seen of this tool can decide a call, to it or to another."""
        return bool(self.repeat or self.undone_by or self.undoes or self.undo)

    def qualified(self, identities: tuple[str, ...]) -> tuple[str, ...]:
        """The identities with this tool's name in front, so that two tools never share one."""
        if len(identities) == 1:
            return (f"{self.name}:{identities[0]}",)
        return tuple([f"{self.name}:{identity}" for identity in identities])

    def templates(self) -> list[Pieces]:
        """The label templates of this tool and of the proxy's others."""
        return [tool.parameters.pieces for tool in (self, *list(self.peers.values()))]

    def owns(self, label: str) -> bool:
        """Whether the tool can produce the label, and no tool with a more specific template can."""
        parameters = self.parameters
        return parameters.can_label(label) and owner(label, self.templates()) == parameters.pieces

    def is_declared(self, labels: frozenset[str]) -> bool:
        """Whether one of a run's labels is this tool's, so that its calls are bound to steps."""
        if self.parameters.fixed_label is not None:
            return self.parameters.fixed_label in labels
        known, peers, answer = self._declared_in
        registered = len(self.peers)
        if peers != registered or (known is not labels and known != labels):
            answer = any(map(self.owns, labels))
        self._declared_in = labels, registered, answer
        return answer

    def may_resend(self, age_us: int) -> bool:
        """Whether the service still knows the key of a request first sent that long ago."""
        if isinstance(self.idempotent, timedelta):
            return age_us < self.idempotent / timedelta(microseconds=1)
        return self.idempotent
