"""Lets a proxy, its tools and the jobs that use them be pickled, as Ray and Dask do.

The pickle holds the store's location and the tools' declarations, and no connection. The copy opens
the store for itself, so it is one more worker on the same record.
"""

from __future__ import annotations

import io
import pickle
import re
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any

from onceward.decisions.callers.place import Opening
from onceward.decisions.tool import Tool
from onceward.files.remade import picklable
from onceward.model.workflow.declare import TOOL_ATTRIBUTE
from onceward.runtime.engine import Site
from onceward.runtime.plans.carrying import Carrier
from onceward.runtime.telemetry.notices import OnEvent
from onceward.runtime.waiting.patience import Patience
from onceward.runtime.waiting.waiter import Waiter
from onceward.store import Store, open_store

Functions = dict[str, Callable[..., Any]]

_trial = threading.local()


class ProxySite(Site):
    """The store and the tools of a `Proxy`, or of an unpickled copy of one."""

    def __init__(
        self, location: str, on_event: OnEvent | None, opened: Store | None = None
    ) -> None:
        first = [opened] if opened else []
        super().__init__(
            lambda: first.pop() if first else open_store(location), silent=False, on_event=on_event
        )
        self.location = location
        self.is_copy = opened is None
        self.functions: Functions = {}
        """The decorated functions, by tool name."""
        self.registering = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        # An unrelated tool that holds a lock or a client must not keep a job from being sent.
        functions = {} if vars(_trial).get("running") else dict(self.functions)
        travelling = {name: each for name, each in functions.items() if _can_travel(each)}
        return ProxySite, (self.location, None), (travelling, self.on_event)

    def __setstate__(self, state: tuple[Functions, OnEvent | None]) -> None:
        self.functions, self.on_event = state
        self._engines.clear()  # The next one gets `on_event`.

    def adopt_tools(self) -> None:
        """Register the tools that came in a pickle.

        `__setstate__` is too early for this, since cloudpickle fills in a function's attributes
        last.
        """
        if len(self.tools) < len(self.functions):
            for name, function in list(self.functions.items()):
                self.tools.setdefault(name, getattr(function, TOOL_ATTRIBUTE))

    def stands_for(self, other: Site) -> bool:
        """Whether `other` is the same proxy, although pickling has made it a different object.

        The parts of one job may be pickled separately, or may get the proxy by importing its
        module.
        """
        if not isinstance(other, ProxySite):
            return False
        return (self.is_copy or other.is_copy) and self.location == other.location

    async def see_through(
        self, waiter: Waiter, run_id: str, item: str, own: Opening | None, patience: Patience
    ) -> str:
        return await Carrier(waiter, self, run_id, own).see_through(item, patience)

    def owns(self, tool: Tool) -> bool:
        self.adopt_tools()
        if isinstance(tool, ProxyTool) and (tool.site is self or self.stands_for(tool.site)):
            return True
        return super().owns(tool)


def _pickler_at_work() -> type[pickle.Pickler]:
    """The kind of pickler that is calling us, found on the stack as there is no other way to ask.

    It matters because cloudpickle can take functions that pickle cannot.
    """
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if "cloudpickle" in frame.f_globals.get("__name__", ""):
            caller = frame.f_locals.get("self")
            if isinstance(caller, pickle.Pickler):
                return type(caller)
    return pickle.Pickler


def _can_travel(function: Callable[..., Any]) -> bool:
    _trial.running = True
    try:
        _pickler_at_work()(io.BytesIO()).dump(function)
    except Exception:
        return False
    finally:
        _trial.running = False
    return True


class ProxyTool(Tool):
    """A tool that remembers its declaration, so that another process can make it again."""

    def __init__(
        self,
        site: ProxySite,
        function: Callable[..., Any],
        *,
        waits_out_doubts: bool = False,
        is_private: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(function, **options)
        self.waits_out_doubts, self.is_private = waits_out_doubts, is_private
        self.site = site
        self.peers = site.tools
        if self.undoing:
            self.undoing.peers = site.tools
        self._options = options | {"waits_out_doubts": waits_out_doubts, "is_private": is_private}

    def __reduce__(self) -> tuple[Any, ...]:
        declaration = picklable(self.function), self._options, _named_in_annotations(self.function)
        state = {"site": self.site, "undoes": self.undoes, "_declaration": declaration}
        return object.__new__, (_UnpickledTool,), state | {"is_personal": self.is_personal}


class _UnpickledTool(ProxyTool):
    """Builds itself on first use, because its function may not be complete during unpickling."""

    _declaration: tuple[Callable[..., Any], dict[str, Any], dict[str, Any]]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_declaration" not in vars(self):
            raise AttributeError(name)
        if "_options" not in vars(self):
            function, options, names = self._declaration
            for each, value in names.items():
                function.__globals__.setdefault(each, value)
            self.site.adopt_tools()
            vars(self).update(vars(ProxyTool(self.site, function, **options)) | vars(self))
            self.versions.add(self)
            if self.is_personal:
                self.make_personal()
        return object.__getattribute__(self, name)


def _named_in_annotations(function: Callable[..., Any]) -> dict[str, Any]:
    """The globals that the function's type hints name.

    cloudpickle leaves out those that the body does not use, but requests are compared by their
    hints.
    """
    known = getattr(function, "__globals__", {})
    hints = " ".join(map(str, getattr(function, "__annotations__", {}).values()))
    return {name: known[name] for name in re.findall(r"(?<![\w.])\w+", hints) if name in known}
