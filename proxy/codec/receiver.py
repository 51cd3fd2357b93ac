"""The object that a method is called on, whose attributes a key may name, as in "self.shop"."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Mapping
from types import MethodType
from typing import Any, NamedTuple

from onceward.codec import callables
from onceward.codec.binding import Binder


class Receiver(NamedTuple):
    name: str
    """What the method calls it: "self" or "cls"."""
    bound_to: tuple[Any, ...] = ()
    """The object, if the tool is bound to one. Otherwise it is each call's first argument."""

    def of_call(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Any:
        given = self.bound_to or args
        return given[0] if given else kwargs.get(self.name)

    def has_path(self, text: str) -> bool:
        """Whether the text names one of the object's attributes."""
        return text.startswith(f"{self.name}.")

    def read(self, path: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Any:
        """The value at such a path. Raises LookupError if there is none."""
        value = self.of_call(args, kwargs)
        try:
            for step in path.split(".")[1:]:
                if isinstance(value, Mapping) and step in value:
                    value = value[step]
                else:
                    value = value[int(step)] if step.isdecimal() else getattr(value, step)
        except Exception as error:  # A property may raise anything.
            raise LookupError(f"reading '{path}' raised {type(error).__name__}") from error
        return value


def receiver_of(fn: Any, binder: Binder) -> Receiver | None:
    """None unless `fn` is a method, bound or not, or an object that can be called."""
    for name in binder.receiver:
        return Receiver(name)
    *_, innermost = layers = list(callables.layers(fn))
    owners = [each.__self__ for each in layers if isinstance(each, MethodType)]
    if not (inspect.isroutine(innermost) or isinstance(innermost, type | functools.partial)):
        owners.append(innermost)
    if not owners:
        return None
    name = "cls" if isinstance(owners[0], type) else "self"
    return None if name in binder.declared else Receiver(name, (owners[0],))
