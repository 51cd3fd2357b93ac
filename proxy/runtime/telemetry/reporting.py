"""Log events, spans and metrics. None of them ever holds an argument or a result.

structlog and OpenTelemetry are used only once the program has set them up, and cost nothing before.
"""

from __future__ import annotations

import contextlib
import functools
import logging
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, get_args

from onceward.errors import Denied, InDoubt, TooLarge
from onceward.model.views import Status

_logger = logging.getLogger("onceward")
_NO_SPAN = contextlib.nullcontext()

_COUNTERS = {
    "onceward.calls": ("{call}", "Calls that were matched to an action"),
    "onceward.refusals": ("{call}", "Calls that were refused"),
    "onceward.doubts": ("{action}", "Actions that fell into doubt"),
}

_CAUSES = ("policy", "denied", "conflict", "diverged", "needs_approval", "in_doubt", "too_large")
_ALERTED: dict[str, list[Mapping[str, object]]] = {
    "onceward.doubts": [{}],
    "onceward.refusals": [{"cause": cause} for cause in _CAUSES],
    "onceward.calls": [
        {"resolution": "new", "replayed": False, "status": status}
        for status in get_args(Status)
        if status not in ("running", "held")
    ],
}
"""For each counter, the series of a tool whose first event an alert must not miss."""

MAX_ZERO_SERIES = 1000
"""For each counter. OpenTelemetry keeps 2,000, and drops the attributes of any further ones."""


def _configured_structlog() -> Any:
    structlog = sys.modules.get("structlog")
    return structlog if structlog and getattr(structlog, "is_configured", bool)() else None


def find_tracer() -> Any:
    """OpenTelemetry's module, if it has a provider. This loads one that the environment names."""
    trace: Any = sys.modules.get("opentelemetry.trace")
    provider = getattr(trace, "get_tracer_provider", None)
    return None if provider is None or isinstance(provider(), trace.ProxyTracerProvider) else trace


def find_providers() -> None:
    """Load the providers that the environment names. This is too slow to do for each call."""
    find_tracer()
    if metrics := sys.modules.get("opentelemetry.metrics"):
        getattr(metrics, "get_meter_provider", bool)()


def _meter_provider() -> Any:
    return getattr(sys.modules.get("opentelemetry.metrics._internal"), "_METER_PROVIDER", None)


@functools.lru_cache(maxsize=len(_COUNTERS))
def _counter(provider: Any, name: str) -> Any:
    return provider.get_meter("onceward").create_counter(name, *_COUNTERS[name])


def count(name: str, **attributes: object) -> None:
    """Add one to a metric. Run ids are never attributes, since each would make a new series."""
    if (provider := _meter_provider()) is not None:
        with contextlib.suppress(Exception):
            _counter(provider, name).add(1, _prefixed(attributes))


def start_counters(tools: Iterable[str]) -> None:
    """Put the series that alerts need at zero, once there is a meter provider.

    A series that first appears at 1 shows no increase, so an alert would miss that first event.
    """
    if (provider := _meter_provider()) is None:
        return
    with contextlib.suppress(Exception):
        started = _started(provider)
        for tool in [each for each in tools if each not in started]:
            started.add(tool)
            for name, series in _ALERTED.items():
                for attributes in series if len(started) * len(series) <= MAX_ZERO_SERIES else ():
                    _counter(provider, name).add(0, _prefixed({"tool": tool, **attributes}))


@functools.lru_cache(maxsize=1)
def _started(provider: Any) -> set[str]:
    return set()


def _prefixed(fields: Mapping[str, object]) -> dict[str, object]:
    return {f"onceward.{name}": value for name, value in fields.items() if value is not None}


def is_watched() -> bool:
    """Whether a decision would reach any log, tracer or meter."""
    if _logger.isEnabledFor(logging.DEBUG) or _configured_structlog() or _meter_provider():
        return True
    # OpenTelemetry's public getters search the environment on every call, which is slow.
    # `find_providers` has done that once, so this reads what they found.
    trace = sys.modules.get("opentelemetry.trace")
    return getattr(trace, "_TRACER_PROVIDER", trace) is not None and find_tracer() is not None


def decided(event: str, *, level: int = logging.DEBUG, **fields: object) -> None:
    """Log through structlog if the program has configured it, and otherwise to `onceward`."""
    if structlog := _configured_structlog():
        logger = structlog.get_logger("onceward")
    elif _logger.isEnabledFor(level):
        from structlog import processors, wrap_logger

        logger = wrap_logger(_logger, processors=[processors.KeyValueRenderer(key_order=["event"])])
    else:
        return
    with contextlib.suppress(Exception):  # A log that fails must not cost a caller its result.
        getattr(logger, logging.getLevelName(level).lower())(event, **fields)


def warn(message: str) -> None:
    """Warn at the nearest line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("onceward."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def span(name: str, run_id: str) -> contextlib.AbstractContextManager[Any]:
    """Gives an OpenTelemetry span, or None at no cost while the program has set no provider."""
    trace = find_tracer()
    return _NO_SPAN if trace is None else _span(trace, name, {"onceward.run": run_id})


def call_span(tool: str, run_id: str) -> contextlib.AbstractContextManager[Any]:
    """The same, with the attributes that OpenTelemetry's GenAI conventions give a tool call."""
    trace = find_tracer()
    attributes = {
        "onceward.run": run_id,
        "gen_ai.operation.name": "execute_tool",
        "gen_ai.tool.name": tool,
        "gen_ai.tool.type": "function",
    }
    return _NO_SPAN if trace is None else _span(trace, f"call {tool}", attributes)


@contextlib.contextmanager
def _span(trace: Any, name: str, attributes: dict[str, str]) -> Iterator[Any]:
    with trace.get_tracer("onceward").start_as_current_span(
        f"onceward {name}",
        attributes=attributes,
        record_exception=False,  # Error messages quote arguments and results.
        set_status_on_exception=False,
    ) as current:
        try:
            yield current
        except Exception as error:
            current.set_attribute("error.type", type(error).__name__)
            current.set_status(trace.StatusCode.ERROR)
            raise


def report(current: Any, event: str, run_id: str, **fields: str | bool | None) -> None:
    """Tell the log, and the span if there is one, how a call or an edit ended."""
    decided(event, level=logging.DEBUG, run=run_id, **fields)
    if current is not None:
        current.set_attributes(_prefixed(fields))


def report_call(
    current: Any,
    run_id: str,
    tool: str,
    *,
    action: str | None,
    resolution: str | None,
    replayed: bool | None,
    status: str | None,
    error: BaseException | None,
    by_policy: bool,
) -> None:
    """Tell the log, the span and the meter how a call ended."""
    refusal = None
    if replayed is not False and isinstance(error, Denied | InDoubt | TooLarge):  # No tool ran.
        refusal = "policy" if by_policy else _cause_of(error)
        count("onceward.refusals", tool=tool, cause=refusal)
    if action:
        count("onceward.calls", tool=tool, resolution=resolution, replayed=replayed, status=status)
    report(
        current,
        "call",
        run_id,
        tool=tool,
        action=action,
        resolution=resolution,
        replayed=replayed,
        status=status,
        refusal=refusal,
        error=None if error is None else type(error).__name__,
    )
    if current is not None and error is None and status != "succeeded":  # It returned its error.
        current.set_attribute("error.type", status)
        current.set_status(sys.modules["opentelemetry.trace"].StatusCode.ERROR)


def _cause_of(refusal: BaseException) -> str:
    """The error's name as a metric's value, such as `in_doubt` for `InDoubt`."""
    return re.sub(r"(?<=.)([A-Z])", r"_\1", type(refusal).__name__).lower()


def not_listed(damage: Exception) -> None:
    """A listing has left out a run that it cannot read."""
    decided("not listed", level=logging.WARNING, cause=str(damage))
