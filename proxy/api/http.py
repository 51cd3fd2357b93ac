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
    """Whether an error proves that an HTTP request had no effect. Pass this as `not_sent`.

    It is true for a connection that was never made, and for the statuses 400, 401, 403, 404, 405,
    413, 415, 422 and 429. It is false for a connection that broke later, a read timeout, 408, 409,
    5xx and any error that it does not know. It knows httpx, requests, aiohttp, urllib and the SDKs
    that are built on them.

    An error tells only about the last request. So use this on a tool that makes one request, and
    switch off the client's own retries and redirects. If the error shows that there was either, the
    answer is false.

    Args:
        error: What the tool raised.

    Example:
        >>> from urllib.error import HTTPError
        >>> answers = [HTTPError("/orders", 429, "Too Many Requests", {}, None)]
        >>> @proxy.tool(key="order", not_sent=http_rejected)
        ... def place(order: str) -> str:
        ...     if answers:
        ...         raise answers.pop()
        ...     return "placed"
        >>> with proxy.run("order-7"):
        ...     try:
        ...         place("7")
        ...     except HTTPError:
        ...         place("7")
        'placed'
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
    """The error, and then the errors that caused it, outermost first.

    Python also links an error to one that was merely being handled, in `__context__`. That is no
    cause: a tool that gets a 404, tries something else and times out has proved nothing. So that
    link is followed only for Stripe's client, which chains its errors in no other way.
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
