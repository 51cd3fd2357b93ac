"""How a call ended, for ADK reports most errors and pauses as results."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from google.adk.events import Event
from google.adk.tools.agent_tool import AgentTool
from google.adk.tools.base_tool import BaseTool
from google.adk.tools.function_tool import FunctionTool
from google.adk.tools.tool_context import ToolContext
from google.adk.workflow._errors import NodeInterruptedError  # It has no public name.

from onceward import OncewardError, idempotency_key
from onceward.turns import ResultRules

INTERRUPTS = (NodeInterruptedError,)
"""Raised through a tool when a node inside it waits for the user, as with `RequestInput`."""

_AGENT_FAILURES = ("Error running sub-agent: ", "Error: agent ")
_ERROR_TEXTS = ("error", "error_message", "error_details", "message")
_NAMES_A_STATUS = re.compile("(status|state)$", re.IGNORECASE)

_errors_inside: ContextVar[list[str] | None] = ContextVar("adk_errors_inside", default=None)


class Paused(Exception):
    """Stands for the result of a tool that has asked for confirmation or credentials."""


class SwallowedError(Exception):
    """Stands for the result that ADK makes of a timeout or any other exception."""


def note_event(event: Event) -> None:
    """An `AgentTool` has a session of its own, whose errors only the plugins are shown."""
    if event.error_message and (errors := _errors_inside.get()) is not None:
        errors.append(event.error_message)


class ResultReader:
    """Reads the results of one call of a tool, and of the governed functions that it runs."""

    def __init__(
        self, tool: BaseTool, arguments: dict[str, Any], context: ToolContext, is_foreign: bool
    ) -> None:
        self._tool, self._arguments, self._context = tool, arguments, context
        self._is_foreign = is_foreign
        self._enclosing, self._has_paused = _running_action(), False
        self._errors_inside: list[str] = []
        # An undecorated tool may ask and then call a governed function, which has not paused. Only
        # the moment of asking tells the two apart.
        for name in ("request_confirmation", "request_credential"):
            setattr(context, name, functools.partial(self._ask, getattr(context, name)))

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Run the tool in this block."""
        token = _errors_inside.set(self._errors_inside)
        try:
            yield
        finally:
            _errors_inside.reset(token)

    def _ask(self, request: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        request(*args, **kwargs)
        self._has_paused = _running_action() != self._enclosing

    def is_error(self, result: Any) -> object:
        """As `OpenTurn.aanswer` takes it."""
        if self._has_paused:
            self._has_paused = False
            return Paused()
        if isinstance(self._tool, AgentTool) and self._agent_has_failed(result):
            return SwallowedError(result)
        if not (text := _error_text(result, self._arguments)):
            return _is_mcp_error(result)
        # ADK's tools for Google's services are functions, and write "ERROR" for any exception.
        is_own = isinstance(self._tool, FunctionTool) and result.get("status") != "ERROR"
        return SwallowedError(text) if self._is_foreign and not is_own else text

    def _agent_has_failed(self, result: Any) -> bool:
        if isinstance(result, str) and result:
            return result in self._errors_inside or result.startswith(_AGENT_FAILURES)
        # A sub-agent whose model answered with an error gives nothing, and its branch ends so.
        call = f"@{self._context.function_call_id}"
        events = reversed(self._context.session.events) if not result else ()
        inside = (each for each in events if (each.branch or "").endswith(call))
        last = next((each for each in inside if each.content or each.error_code), None)
        return bool(last and last.error_code)


def _error_text(result: Any, arguments: Mapping[str, Any]) -> str:
    """Empty unless the result is an error by ADK's conventions."""
    if not isinstance(result, dict):
        return ""
    is_flagged = result.get("status") in ("error", "ERROR") and not _only_echoes(result, arguments)
    if not (is_flagged or result.get("error")):
        return ""
    return str(next(filter(None, map(result.get, _ERROR_TEXTS)), result))


def _only_echoes(result: dict[str, Any], given: Mapping[str, Any]) -> bool:
    """A tool that was asked to set a status to "error" may only be saying that it has."""
    asked = (value for name, value in given.items() if _NAMES_A_STATUS.search(name))
    reasons = (result.get(name) for name in _ERROR_TEXTS if name != "message")
    return result["status"] in asked and all(e in given.values() for e in reasons if e)


def _is_mcp_error(result: Any) -> object:
    return isinstance(result, dict) and (result.get("isError") or result.get("is_error"))


RULES = ResultRules(
    "onceward.adapters.adk",
    is_error=lambda result, arguments: _error_text(result, arguments) or _is_mcp_error(result),
)


def _running_action() -> str | None:
    try:
        return idempotency_key()
    except OncewardError:
        return None
