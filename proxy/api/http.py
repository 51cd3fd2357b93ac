"""Tells an HTTP request that was turned away from one that may have been carried out.

That takes two proofs. This module has the first: that the last request had no effect.
`onceward.api.http_tries` has the second: that no other request went before it.

Clients are recognised by the names of their exception classes, so none of them is imported.
"""

from __future__ import annotations

import re
import socket
import ssl
import traceback
from collections.abc import Iterator

from onceward.api import http_tries
from onceward.api.http_tries import REJECTING_STATUSES, Earlier, is_one_of, packages

_NEVER_CONNECTED = {
    "httpx": {"ConnectError", "ConnectTimeout", "PoolTimeout"},
    "httpx2": {"ConnectError", "ConnectTimeout", "PoolTimeout"},
    "urllib3": {"ConnectTimeoutError"},  # `NewConnectionError` is one too.
    "aiohttp": {"ClientConnectorError", "ConnectionTimeoutError"},
    "botocore": {"EndpointConnectionError", "ConnectTimeoutError"},
}
_WRAPPERS = {
    # These say only that no answer came. The error inside says when things went wrong.
    "requests": {"ConnectionError", "RetryError"},
    "urllib3": {"MaxRetryError"},
}
_WEB_FRAMEWORKS = {"starlette", "werkzeug", "rest_framework"}
"""Their exceptions hold an answer that the tool wants to give, and not one that it got."""


def http_rejected(error: BaseException, *, retries_off: bool = False) -> bool:
    """Whether an error proves that an HTTP request had no effect. Pass this as `not_sent`.

    It is true for a connection that was never made, and for the statuses 400, 401, 403, 404, 405,
    413, 415, 422 and 429. It is false for a connection that broke later, a read timeout, 408, 409,
    5xx and any error that it does not know. Use it on a tool that makes one request.

    It is also false if the client may have sent the request before, in a retry of its own or ahead
    of a redirect. The errors of httpx, requests, urllib3, aiohttp, urllib, boto3 and the SDKs of
    OpenAI, Anthropic and Twilio show that. A status from another SDK, such as Stripe's or Slack's,
    does not, and so counts only with `retries_off`. So does an error that passed through a library
    that is not known here, or through code of yours that has the shape of a retry, such as a loop.
    It is false for a request made in an `except` block of the tool, unless the error being handled
    is a rejection too.

    Args:
        error: What the tool raised.
        retries_off: Your word that neither the client nor your code retries, and that the service
            does not redirect. Pass `functools.partial(http_rejected, retries_off=True)`.
            An earlier request that the error does show still makes the answer false.

    Example:
        >>> from urllib.error import HTTPError
        >>> answers = [HTTPError("/orders", 429, "Too Many Requests", {}, None)]
        >>> @proxy.once(key="order", not_sent=http_rejected)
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
    waiting, seen = [error], {id(error)}
    while waiting:
        causes = _causes_down_to_rejection(waiting.pop())
        if not causes or not _is_only_request(causes, retries_off):
            return False
        waiting += (each for each in _being_handled(causes) if id(each) not in seen)
        seen.update(map(id, waiting))
    return True


def _is_only_request(causes: list[BaseException], retries_off: bool) -> bool:
    earlier = http_tries.earlier_requests(causes)
    return earlier is Earlier.NONE or (earlier is Earlier.HIDDEN and retries_off)


def _causes_down_to_rejection(error: BaseException) -> list[BaseException]:
    """The error and its causes, down to one that proves a rejection. Empty if none does.

    Python also links an error to one that was merely being handled, in `__context__`. That is no
    cause: a tool that gets a 404, tries something else and times out has proved nothing.
    """
    causes: list[BaseException] = []
    each: BaseException | None = error
    while each is not None and not any(each is seen for seen in causes):
        causes.append(each)
        is_clients = bool(packages(each) & http_tries.CLIENTS)
        if (status := _status(each)) is not None:
            if status not in REJECTING_STATUSES:
                return []
            if is_clients or each.__cause__ is None:
                return causes
        elif is_one_of(each, _NEVER_CONNECTED) or _urllib_never_connected(each):
            return causes
        elif is_one_of(each, _WRAPPERS):
            inner = getattr(each, "reason", None) or next(iter(each.args), None)
            each = inner if isinstance(inner, BaseException) else None
            continue
        elif is_one_of(each, {"boto3": {"S3UploadFailedError"}}):  # It is raised without `from`.
            each = each.__context__
            continue
        elif is_clients:
            return []
        each = each.__cause__
    return []


def _urllib_never_connected(error: BaseException) -> bool:
    """urllib wraps errors of sending too, so only these are surely errors of connecting."""
    refused = ConnectionRefusedError | socket.gaierror | ssl.SSLCertVerificationError
    return "urllib" in packages(error) and isinstance(getattr(error, "reason", None), refused)


def _status(error: BaseException) -> int | None:
    names = packages(error)
    if names & _WEB_FRAMEWORKS:
        return None
    response = getattr(error, "response", None)
    candidates = [getattr(response, "status_code", None)]
    candidates += (getattr(error, name, None) for name in ("status_code", "http_status"))
    # aiohttp gives the status 400 to an answer that it could not parse.
    if names & {"urllib", "twilio"} or ("aiohttp" in names and not error.__cause__):
        candidates.append(getattr(error, "status", None))
    if "botocore" in names and isinstance(response, dict):
        candidates.append(response.get("ResponseMetadata", {}).get("HTTPStatusCode"))
    # urllib3 keeps only this text of the status on which its retries ran out.
    if is_one_of(error, {"urllib3": {"ResponseError"}}):
        candidates += map(int, re.findall(r"^too many (\d+) error responses$", str(error)))
    return next((each for each in candidates if isinstance(each, int)), None)


def _being_handled(causes: list[BaseException]) -> Iterator[BaseException]:
    """The other errors that the tool had caught when it made this request.

    A tool that tries again in an `except` block may have had its effect, whatever it caught: a
    `KeyError` may come from reading a reply. So each of these needs its own proof. An error that
    the tool's caller was handling is left out, and so is one that a client caught itself.
    """
    frames = {frame for each in causes for frame, _ in traceback.walk_tb(each.__traceback__)}
    seen, waiting = set(map(id, causes)), list(causes)
    while waiting:
        handled = waiting.pop().__context__
        if handled is None or id(handled) in seen:
            continue
        seen.add(id(handled))
        waiting.append(handled)
        caught_in = handled.__traceback__ and handled.__traceback__.tb_frame
        if not caught_in or (caught_in in frames and not http_tries.is_accounted_for(caught_in)):
            yield handled
