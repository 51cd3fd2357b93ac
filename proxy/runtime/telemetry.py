"""One log event for each decision and one span for each call and edit. Neither holds arguments."""

from __future__ import annotations

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from typing import Any

_logger = logging.getLogger("onceward")
_logger.addHandler(logging.NullHandler())
_NO_SPAN = contextlib.nullcontext()


def _configured_structlog() -> Any:
    structlog = sys.modules.get("structlog")
    return structlog if structlog and getattr(structlog, "is_configured", bool)() else None


def find_tracer() -> Any:
    """OpenTelemetry's module, if it has a provider. This loads one that the environment names."""
    trace: Any = sys.modules.get("opentelemetry.trace")
    provider = getattr(trace, "get_tracer_provider", None)
    return None if provider is None or isinstance(provider(), trace.ProxyTracerProvider) else trace


def is_watched() -> bool:
    """Whether a decision would reach any log or tracer."""
    if _logger.isEnabledFor(logging.DEBUG) or _configured_structlog():
        return True
    # The public way to ask searches the environment each time. `find_tracer` has done that.
    trace = sys.modules.get("opentelemetry.trace")
    return getattr(trace, "_TRACER_PROVIDER", trace) is not None and find_tracer() is not None


def decided(event: str, *, level: int = logging.DEBUG, **fields: object) -> None:
    """Silent unless the program has configured structlog or enabled the `onceward` logger."""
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
    return _NO_SPAN if trace is None else _span(trace, name, run_id)


@contextlib.contextmanager
def _span(trace: Any, name: str, run_id: str) -> Iterator[Any]:
    with trace.get_tracer("onceward").start_as_current_span(
        f"onceward {name}",
        attributes={"onceward.run": run_id},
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
        current.set_attributes({f"onceward.{k}": v for k, v in fields.items() if v is not None})
