"""Importing a framework, and governing tools that the user did not write."""

from __future__ import annotations

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypedDict, cast

from onceward import Authority, NotSent, Proxy, Rule

ToolOptions = Mapping[str, Mapping[str, Any] | Callable[..., Any]]
"""For each tool that is not decorated, by name, a decorator or the keywords of `Proxy.tool`."""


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


_DECLARED = "_onceward_declared"
_DECORATORS = ("tool", "once", "when_meant", "every_time")
_registering = threading.Lock()


def declarations(proxy: Proxy, tools: ToolOptions | None) -> dict[str, Mapping[str, Any]]:
    """An adapter's `tools` in one form: each is a mapping of options, and a decorator too."""
    return {name: _declaration(proxy, name, given) for name, given in (tools or {}).items()}


def _declaration(proxy: Proxy, name: str, given: Any) -> Any:
    if inspect.ismethod(given) and given.__name__ in _DECORATORS:
        given = given()
    if not isinstance(given, Mapping):
        raise TypeError(
            f'tools[{name!r}] takes a decorator, such as proxy.once(key="order") or '
            f"proxy.when_meant, or a dict of the keywords of proxy.tool, not {given!r}"
        )
    declaration: Any = given if hasattr(given, "for_adapter") else proxy.tool(**given)
    return declaration.for_adapter(proxy, name)


def govern_foreign(proxy: Proxy, tools: ToolOptions | None) -> dict[str, Callable[..., Any]]:
    """Register a stand-in for each tool that the user did not write, and give them by name.

    Call one through `run.call`, inside `run.observe(body=...)`. Several adapters on one proxy may
    name the same tool if they give it the same options.
    """
    declared = declarations(proxy, tools).items()
    return {name: govern(proxy, declaration) for name, declaration in declared}


class StandIns(Mapping[str, Callable[..., Any]]):
    """What `govern_foreign` gives, in a form that plain `pickle` can take.

    Only the declarations travel. A copy registers them at its first use, since its proxy may not
    be complete while it is being unpickled.
    """

    def __init__(self, proxy: Proxy, tools: ToolOptions) -> None:
        self._proxy, self._tools = proxy, tools
        self._made = govern_foreign(proxy, tools)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": {}}

    def __getitem__(self, name: str) -> Callable[..., Any]:
        if not self._made:
            with _registering:
                self._made = self._made or govern_foreign(self._proxy, self._tools)
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tools)

    def __len__(self) -> int:
        return len(self._tools)


def govern(
    proxy: Proxy, declaration: Any, function: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """The tool for one of `declarations`, with this function or else with a stand-in.

    An adapter that is made for each conversation declares its tools again. The tool that exists is
    used if nothing differs. If only functions do, as two closures would, this is a new version.
    """
    name = declaration["name"]
    known: Any = proxy.tools.get(name)
    earlier = getattr(known, _DECLARED, None)
    if earlier is not None:
        if earlier == declaration and function in (None, known.__wrapped__):
            return cast("Callable[..., Any]", known)
        _check_agreement(name, earlier, declaration)
        if function and _shape(function) != _shape(known):
            raise ValueError(
                f"the proxy has another tool named {name!r}, with other parameters; to share one "
                "function between adapters, decorate it"
            )
    elif known is not None:
        raise ValueError(
            f"this proxy already has a tool named {name!r}, which is decorated. Leave it out of "
            "tools, which is for tools that are not"
        )
    decorate = declaration.for_adapter(proxy, name, replaces=earlier is not None)
    tool: Callable[..., Any] = decorate(function or foreign_tool)
    setattr(tool, _DECLARED, declaration)
    return tool


def tool_name(proxy: Proxy, function: object) -> str | None:
    """The tool's name, if this very function is what one of the proxy's decorators returned.

    `Proxy.tools` would not do, as it has only the latest result of a definition that was run again.
    """
    tool = getattr(function, "__onceward__", None) if inspect.isfunction(function) else None
    if tool is None or getattr(function, "__wrapped__", None) is not tool.function:
        return None
    latest = getattr(proxy.tools.get(tool.name), "__onceward__", None)
    return tool.name if latest and (tool is latest or tool in latest.versions) else None


def _check_agreement(name: str, earlier: Mapping[str, Any], later: Mapping[str, Any]) -> None:
    differing = [
        option
        for option in {**earlier, **later}
        if _comparable(earlier.get(option)) != _comparable(later.get(option))
    ]
    if differing:
        settable = [f"{option}=" for option in differing if option in earlier and option in later]
        raise ValueError(
            f"this proxy already has a tool named {name!r}, which another adapter declared with "
            f"another {' and '.join(settable) or 'decorator'}. Declare it alike in both: under a "
            "new name it would not find its earlier actions, and would send them again"
        )


def _comparable(option: Any) -> Any:
    """An option with only the names of its functions and classes, which may be made anew."""
    if isinstance(option, list | tuple):
        return list(map(_comparable, option))
    return getattr(option, "__qualname__", type(option)) if callable(option) else option


def _shape(function: Callable[..., Any]) -> tuple[bool, list[str]]:
    return inspect.iscoroutinefunction(function), list(inspect.signature(function).parameters)


def foreign_tool(**arguments: Any) -> Any:
    raise NotSent("only the framework that owns this tool can run it")


vars(foreign_tool)["__onceward_stand_in__"] = True  # So that no worker tries to run it.


def send_queued_with(
    tool: Any, service: str, body: Callable[..., Any], *, uncompared: str, pause: type[Exception]
) -> None:
    """Let workers send a stand-in's approved calls to this service, by running `body`.

    A call's argument named `uncompared` is no part of its request, but reaches `body`. If that
    raises `pause`, the call is left to its caller.
    """
    tool.__onceward__.queued_by = service, body
    tool.__onceward__.queued_pauses = (pause,)
    tool.__onceward__.parameters.uncompared = uncompared
