"""Tells an HTTP request that was turned away from one that may have been carried out.

Clients are recognised by the names of their exception classes, so none of them is imported.
"""

from __future__ import annotations

import socket
import ssl
import traceback
from collections.abc import Iterator

REJECTING_STATUSES = frozenset({400, 401, 403, 404, 405, 413, 415, 422, 429})
"""A server answers these before it acts. 408, 409 and 5xx can also follow an effect."""

_NEVER_CONNECTED = {
    "httpx": {"ConnectError", "ConnectTimeout", "PoolTimeout"},
    "httpx2": {"ConnectError", "ConnectTimeout", "PoolTimeout"},
    "urllib3": {"ConnectTimeoutError"},  # `NewConnectionError` is one too.
    "aiohttp": {"ClientConnectorError", "ConnectionTimeoutError"},
}
_WRAPPERS = {
    # These say only that no answer came. The error inside says when things went wrong.
    "requests": {"ConnectionError"},
    "urllib3": {"MaxRetryError"},
    "urllib": {"URLError"},
}
_EARLIER_REQUESTS = {
    # A failed connection has no response to show that a redirect or a retry came before it. The
    # client's frames in the traceback do, in a variable that is empty or zero for a first request.
    "httpx": "history",
    "httpx2": "history",
    "aiohttp": "history",
    "requests": "hist",
    "urllib": "newurl",
    "stripe": "num_retries",
}
_CLIENTS = {"httpx", "httpx2", "httpcore", "httpcore2", "requests", "urllib3", "aiohttp"}


def http_rejected(error: BaseException) -> bool:
    """Whether the error proves that an HTTP request had no effect. Give it to `not_sent`.

        @proxy.tool(key="order", not_sent=onceward.http_rejected)
        def refund(order: str) -> str: ...

    It is true for a connection that was never made, and for the statuses 400, 401, 403, 404, 405,
    413, 415, 422 and 429. A connection that broke later, a read timeout, 408, 409, 5xx and any
    error that it does not know prove nothing. It knows httpx, requests, aiohttp, urllib and SDKs
    that are built on them.

    An error speaks only for the last request, so use this on a tool that makes one, and switch off
    the client's own retries and redirects. Where the error shows either, this is false.

    Args:
        error: What the tool raised.
    """
    for each in _unwrapped(error):
        if _followed_another_request(each):
            return False
        if (status := _status(each)) is not None:
            return status in REJECTING_STATUSES
        if _is_one_of(each, _NEVER_CONNECTED):
            return True
        if _is_one_of(each, {"urllib": {"URLError"}}):
            # urllib wraps errors of sending too, so only these are surely errors of connecting.
            refused = ConnectionRefusedError | socket.gaierror | ssl.SSLCertVerificationError
            return isinstance(getattr(each, "reason", None), refused)
        if _packages(each) & _CLIENTS and not _is_one_of(each, _WRAPPERS):
            return False
    return False


def _unwrapped(error: BaseException) -> Iterator[BaseException]:
    """The error and what it stands for, outermost first.

    An error that was merely being handled is no cause: a tool that meets a 404, tries something
    else and times out has proved nothing. So `__context__` is followed only within a client.
    """
    seen: set[int] = set()
    each: BaseException | None = error
    while each is not None and id(each) not in seen:
        seen.add(id(each))
        yield each
        if _is_one_of(each, _WRAPPERS):
            inner = getattr(each, "reason", None) or next(iter(each.args), None)
            each = inner if isinstance(inner, BaseException) else None
        elif each.__cause__ is None and "stripe" in _packages(each):
            each = each.__context__
        else:
            each = each.__cause__


def _status(error: BaseException) -> int | None:
    response = getattr(error, "response", None)
    candidates = [getattr(response, "status_code", None)]
    candidates += (getattr(error, name, None) for name in ("status_code", "http_status"))
    if _packages(error) & {"aiohttp", "urllib"}:
        # aiohttp gives the status 400 to an answer that it could not parse.
        candidates.append(None if error.__cause__ else getattr(error, "status", None))
    # A web framework's own exception is an answer that the tool wants to give, not one that it got.
    if _packages(error) & {"starlette", "werkzeug", "rest_framework"}:
        return None
    return next((each for each in candidates if isinstance(each, int)), None)


def _followed_another_request(error: BaseException) -> bool:
    """Whether a redirect or a retry came first. That earlier request may have done the work."""
    response = getattr(error, "response", None)
    if getattr(response, "history", None) or getattr(error, "history", None):
        return True
    if getattr(getattr(getattr(response, "raw", None), "retries", None), "history", None):
        return True
    for frame, _ in traceback.walk_tb(error.__traceback__):
        variable = _EARLIER_REQUESTS.get(frame.f_globals.get("__name__", "").partition(".")[0])
        if variable and frame.f_locals.get(variable):
            return True
    try:
        retries = error.request.headers.get("x-stainless-retry-count", "0")  # type: ignore[attr-defined]
    except (AttributeError, RuntimeError):  # httpx raises if the error has no request.
        return False
    return bool(retries != "0")  # The SDKs of OpenAI and Anthropic count their retries there.


def _packages(error: BaseException) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(error).__mro__}


def _is_one_of(error: BaseException, classes: dict[str, set[str]]) -> bool:
    return any(
        kind.__name__ in classes.get(kind.__module__.partition(".")[0], ())
        for kind in type(error).__mro__
    )
