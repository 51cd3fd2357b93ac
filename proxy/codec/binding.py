"""Matching a call's arguments to a function's parameters, faster than `inspect` does."""

from __future__ import annotations

from collections.abc import Mapping
from inspect import Parameter
from types import MethodType
from typing import Any

from onceward.codec import hints


class Binder:
    """Turns a call's arguments into values by name, and such values back into arguments."""

    def __init__(self, fn: Any, tool: str) -> None:
        self._tool = tool
        self._signature = hints.signature(fn)
        self.parameters = self._signature.parameters
        parameters = self.parameters.values()
        by_kind = {each.kind: each.name for each in parameters}
        self.rest = by_kind.get(Parameter.VAR_POSITIONAL)
        """The name of `*args`."""
        self.extras = by_kind.get(Parameter.VAR_KEYWORD)
        """The name of `**kwargs`."""
        self.declared = frozenset(self.parameters) - {self.extras}
        self._positional = tuple(p.name for p in parameters if p.kind < Parameter.VAR_POSITIONAL)
        self._keywords = frozenset(
            p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        )
        self._required = frozenset(
            p.name for p in parameters if p.default is p.empty and p.name != self.rest
        ) - {self.extras}
        counts = range(len(self._positional) + 1)
        self._enough = {n for n in counts if self._required.issubset(self._positional[:n])}
        """How many positional arguments make a whole call by themselves."""
        self.receiver = self._receiver(fn)

    def _receiver(self, fn: Any) -> frozenset[str]:
        """`self` or `cls`, for a function that was defined in a class body and is not bound."""
        first = self._positional[:1]
        if isinstance(fn, classmethod):
            return frozenset(first)
        owner = getattr(fn, "__qualname__", "").rpartition(".")[0]
        if not owner or owner.endswith("<locals>") or isinstance(fn, MethodType | staticmethod):
            return frozenset()
        # Under a later `@staticmethod`, `cls: str` is an ordinary argument.
        return frozenset(
            name
            for name in {"self", "cls"}.intersection(first)
            if self.parameters[name].annotation not in (str, int, "str", "int")
        )

    def bind(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
        """The passed arguments by name. Raises TypeError if Python would not accept the call.

        If a keyword for `**kwargs` has the name of another parameter, it gets `**` in front.
        """
        given = dict(zip(self._positional, args))  # noqa: B905 (the keyword triples the cost)
        if not kwargs and len(args) in self._enough:
            return given
        fits = True
        if len(args) > len(given):
            given[self.rest or ""] = args[len(given) :]
            fits = self.rest is not None
        for name, value in kwargs.items():
            if name in self._keywords:
                fits = fits and name not in given
            elif self.extras is None:
                fits = False
            elif name in self.declared or name.startswith("**") or not name:
                name = f"**{name}"
            given[name] = value
        if not fits or not given.keys() >= self._required:
            try:
                self._signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{self._tool}() {error}") from None
            raise TypeError(f"{self._tool}() got arguments that do not fit its signature")
        return given

    def unbind(self, given: Mapping[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The reverse of `bind`. Raises TypeError if a positional argument is missing."""
        values = dict(given)
        rest = values.pop(self.rest, ()) if self.rest else ()
        args = []
        for name in self._positional:
            if rest or name not in self._keywords:
                args.append(values.pop(name, self.parameters[name].default))
                if args[-1] is Parameter.empty:
                    raise TypeError(f"the argument '{name}' was not stored")
        return (*args, *rest), {name.removeprefix("**"): values[name] for name in values}
