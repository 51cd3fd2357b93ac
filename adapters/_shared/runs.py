"""Importing a framework, and governing tools that the user did not write."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypedDict

from onceward import Authority, NotSent, Proxy, Rule

ToolOptions = Mapping[str, Mapping[str, Any]]
"""For each tool that is not decorated, by name, the keywords of `Proxy.tool`."""


class RunOptions(TypedDict, total=False):
    """The keywords of `Proxy.run`."""

    workflow: Any
    policy: Any
    rules: Mapping[str, Rule] | None
    authority: Authority | None


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wraps a framework's imports."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"this adapter needs the extra {extra!r}: install onceward[{extra}] ({error})"
        ) from error


_OPTIONS = "_onceward_options"


def govern_foreign(proxy: Proxy, tools: ToolOptions | None) -> dict[str, Callable[..., Any]]:
    """Register a stand-in for each tool that the user did not write, and give them by name.

    Call one through `run.call`, inside `run.observe(body=...)`. Several adapters on one proxy may
    name the same tool if they give it the same options.
    """
    given = (tools or {}).items()
    return {name: govern_once(proxy, name, options, _stand_in()) for name, options in given}


def govern_once(
    proxy: Proxy, name: str, given: Mapping[str, Any], function: Callable[..., Any]
) -> Callable[..., Any]:
    """Decorate the function, unless an adapter has registered that tool with the same options."""
    options = {"name": name, **given}
    known = proxy.tools.get(options["name"])
    if known is None or getattr(known, _OPTIONS, None) != options:
        known = proxy.tool(**options)(function)
        setattr(known, _OPTIONS, options)
    return known


def _stand_in() -> Callable[..., Any]:
    def foreign_tool(**arguments: Any) -> Any:
        raise NotSent("only the framework that owns this tool can run it")

    return foreign_tool
