"""Importing a framework, opening the run, and governing tools that the user did not write."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Mapping
from typing import Any, TypedDict, TypeVar

from onceward import AsyncRun, Authority, Denied, NotSent, Proxy, Rule, Run

T = TypeVar("T")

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


def _required(run_id: Callable[[], str | None]) -> str:
    found = run_id()
    if found is None:
        raise Denied(
            "the call was not sent, because there is no run to record it in: the program must "
            "give the adapter a run_id, or enter proxy.run"
        )
    return found


@contextlib.contextmanager
def opened(proxy: Proxy, run_id: Callable[[], str | None], options: RunOptions) -> Iterator[Run]:
    """The enclosing run if there is one, and otherwise the adapter's own."""
    with proxy.current_run() or proxy.run(_required(run_id), **options) as run:
        yield run


@contextlib.asynccontextmanager
async def aopened(
    proxy: Proxy, run_id: Callable[[], str | None], options: RunOptions
) -> AsyncIterator[AsyncRun]:
    current = proxy.current_run()
    async with current.as_async() if current else proxy.run(_required(run_id), **options) as run:
        yield run


async def done(result: Any) -> Any:
    """Lets one coroutine use either a `Run` or an `AsyncRun`."""
    return await result if inspect.isawaitable(result) else result


def finish(work: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine that never suspends, on this thread and with no event loop."""
    try:
        work.send(None)
    except StopIteration as stop:
        value: T = stop.value
        return value
    raise AssertionError("a blocking call suspended")


_OPTIONS = "_onceward_options"


def govern_foreign(proxy: Proxy, tools: ToolOptions | None) -> dict[str, Callable[..., Any]]:
    """Register a stand-in for each tool that the user did not write, and give them by name.

    Call one through `run.call`, inside `run.observe(body=...)`. Several adapters on one proxy may
    name the same tool if they give it the same options.
    """
    stand_ins = {}
    for name, given in (tools or {}).items():
        options = {"name": name, **given}
        known = proxy.tools.get(options["name"])
        if known is None or getattr(known, _OPTIONS, None) != options:
            known = proxy.tool(**options)(_stand_in())
            setattr(known, _OPTIONS, options)
        stand_ins[name] = known
    return stand_ins


def _stand_in() -> Callable[..., Any]:
    def foreign_tool(**arguments: Any) -> Any:
        raise NotSent("only the framework that owns this tool can run it")

    return foreign_tool
