"""A Python function as a model sees it: a schema, and arguments in JSON."""

from __future__ import annotations

import copy
import functools
import inspect
import json
import typing
from collections.abc import Callable
from typing import Any

import pydantic

from onceward.adapters._shared.wording import BadArguments

QUOTED_FAULTS = 10


def _no_constant(name: str) -> None:
    raise ValueError(f"{name} is not JSON")


def _no_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return found


class Function:
    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name = name
        self.function = function
        source: Any = function
        fixed: set[str] = set()
        while isinstance(source, functools.partial):
            fixed.update(source.keywords)
            source = source.func
        self.description = inspect.getdoc(source)
        source = source if inspect.isroutine(source) else source.__call__
        self.is_async = inspect.iscoroutinefunction(source)
        # What a partial has fixed is the program's to choose, so the model is not offered it.
        offered = [
            p for p in inspect.signature(function).parameters.values() if p.name not in fixed
        ]
        for each in offered:
            if each.kind in (each.POSITIONAL_ONLY, each.VAR_POSITIONAL):
                raise TypeError(f"{name}: a model cannot fill {each.name!r}, which has no keyword")

        takes_any = any(each.kind is each.VAR_KEYWORD for each in offered)
        self.parameters = None if takes_any else [each.name for each in offered]
        self._fixed = fixed

        def collect(**arguments: Any) -> dict[str, Any]:
            return arguments

        vars(collect)["__signature__"] = inspect.Signature(
            [p if p.kind is p.VAR_KEYWORD else p.replace(kind=p.KEYWORD_ONLY) for p in offered]
        )
        collect.__annotations__ = {
            each.name: Any if each.annotation is each.empty else each.annotation for each in offered
        }
        module = getattr(inspect.unwrap(source), "__globals__", {})
        collect.__annotations__ = typing.get_type_hints(collect, module, include_extras=True)
        self._adapter = pydantic.TypeAdapter[dict[str, Any]](typing.cast(Any, collect))
        self._schema = self._adapter.json_schema()

    def __getstate__(self) -> dict[str, Any]:
        """Plain `pickle` cannot take the validator, so a copy makes it again when it is needed."""
        return {name: each for name, each in vars(self).items() if name != "_adapter"}

    def __getattr__(self, name: str) -> Any:
        if name != "_adapter":
            raise AttributeError(name)
        vars(self).update(vars(Function(self.name, self.function)))
        return self._adapter

    def as_model(self) -> type[pydantic.BaseModel]:
        """A class with the function's schema, which is what the SDK makes a strict one from."""
        schema = classmethod(lambda *_, **__: self.schema())
        return type(self.name, (pydantic.BaseModel,), {"model_json_schema": schema})

    def schema(self) -> dict[str, Any]:
        return copy.deepcopy(self._schema)

    def parse(self, arguments: Any) -> dict[str, Any]:
        """The keyword arguments, validated and with defaults filled."""
        try:
            text = arguments if isinstance(arguments, str) else json.dumps(arguments or {})
            text = text.strip() or "{}"
            plain = json.loads(text, parse_constant=_no_constant, object_pairs_hook=_no_duplicates)
        except (ValueError, TypeError, RecursionError) as error:
            raise BadArguments(f"its arguments are not valid JSON: {error}") from None
        if not isinstance(plain, dict):
            raise BadArguments("its arguments must be a JSON object")
        if taken := sorted(self._fixed & plain.keys()):
            raise BadArguments(f"it takes no argument {taken[0]!r}")
        try:
            return self._adapter.validate_json(text)
        except pydantic.ValidationError as error:
            faults = (
                f"{'.'.join(map(str, each['loc'])) or 'arguments'}: {each['msg']}"
                for each in error.errors()[:QUOTED_FAULTS]
            )
            raise BadArguments(f"its arguments do not fit: {'; '.join(faults)}") from None
