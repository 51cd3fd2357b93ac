"""Whether an HTTP client sent another request before the one that failed.

Clients retry and follow redirects by themselves, and raise only the last error. An earlier request
may have done the work. Some clients note it on the error or its response. The others have it in a
variable of a frame on the traceback, or nowhere. Each rule here follows that client's source.
"""

from __future__ import annotations

import enum
import functools
import itertools
import os
import re
import sys
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import FrameType, FunctionType, ModuleType
from typing import Any

from onceward.api import http_loops

REJECTING_STATUSES = frozenset({400, 401, 403, 404, 405, 413, 415, 422, 429})
"""A server answers these before it acts. 408, 409 and 5xx can also follow an effect."""

CLIENTS = frozenset(
    {"httpx", "httpx2", "httpcore", "httpcore2", "requests", "urllib3", "aiohttp", "urllib"}
    | {"botocore"}
)
"""The packages that make the requests."""

_SDKS = frozenset({"boto3", "s3transfer", "stripe", "slack_sdk", "twilio", "openai", "anthropic"})
_COUNTED = (_SDKS - {"openai", "anthropic"}) | {"tenacity", "aiohttp_retry"}
"""Callers of a client that either never repeat an effect, or have a rule in `_IN_FRAMES`."""
_CARRIERS = {"onceward", "anyio", "trio", "pydantic", "opentelemetry", *sys.stdlib_module_names}
"""These pass a call on, once."""
_FRAMEWORKS = (
    *("agent_framework.", "agents.", "anthropic.lib.tools.", "google.adk."),
    *("langchain_core.", "pydantic_ai."),
)
"""An adapter runs a framework's own tool through these. One that is missing only hides a proof."""

_RESENT_BY_AIOHTTP = frozenset({"GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE"})
"""aiohttp sends these once more if the connection drops, and no public option stops it."""


class Earlier(enum.IntEnum):
    """What is known of earlier requests. Of several findings, the highest holds."""

    NONE = 0
    """There were none, or each is known to have had no effect."""
    HIDDEN = 1
    """There were none if the client's retries are off, which only its user can tell."""
    POSSIBLE = 2


def earlier_requests(causes: Sequence[BaseException]) -> Earlier:
    """`causes` is an error and its causes, down to the one that tells how the request ended."""
    findings = [_by_kind_of_error(causes), _by_libraries(causes), *map(_noted_on, causes)]
    for frame in _frames(causes):
        package = _package(frame)
        if package in _IN_FRAMES and _IN_FRAMES[package](frame.f_locals):
            findings.append(Earlier.POSSIBLE)
        elif _has_middleware(package, frame.f_locals):
            findings.append(Earlier.HIDDEN)
    return max(findings)


def _had_effect_maybe(retries: Any) -> bool:
    """For urllib3's `Retry`, which lists how each earlier request ended."""
    return not all(
        each.status in REJECTING_STATUSES
        or (each.error is not None and is_one_of(each.error, {"urllib3": {"ConnectTimeoutError"}}))
        for each in getattr(retries, "history", ())
    )


def _aiohttp_went_on(names: Mapping[str, Any]) -> bool:
    may_resend = names.get("retry_persistent_connection", True)  # Cleared by the resend.
    resent = not may_resend and names.get("method") in _RESENT_BY_AIOHTTP
    return resent or bool(names.get("history"))


_IN_FRAMES: dict[str, Callable[[Mapping[str, Any]], object]] = {
    "httpx": lambda names: names.get("history"),
    "httpx2": lambda names: names.get("history"),
    "requests": lambda names: names.get("hist"),
    "urllib3": lambda names: _had_effect_maybe(names.get("retries")),
    "urllib": lambda names: names.get("newurl"),
    "aiohttp": _aiohttp_went_on,
    "aiohttp_retry": lambda names: names.get("current_attempt", 1) > 1,
    "botocore": lambda names: names.get("attempts", 1) > 1,
    "slack_sdk": lambda names: names.get("counter_for_safety", 1) > 1,
    "stripe": lambda names: names.get("num_retries"),
    "tenacity": lambda names: getattr(names.get("retry_state"), "attempt_number", 1) > 1,
}
"""For each package, whether the variables of one of its frames show an earlier request."""


def _has_middleware(package: str, names: Mapping[str, Any]) -> bool:
    """A middleware may call the rest of its chain twice, and the client does not count that."""
    variable = {"aiohttp": "effective_middlewares", "anthropic": "chain"}.get(package)
    return bool(variable and names.get(variable))


def _noted_on(error: BaseException) -> Earlier:
    response = getattr(error, "response", None)
    shown = (
        getattr(error, "history", None)
        or getattr(response, "history", None)
        or _had_effect_maybe(getattr(getattr(response, "raw", None), "retries", None))
        or _stainless_retries(error) not in (None, "0")
        or _boto_retries(error)
        # An error from another process has lost its frames, and has their text as its cause.
        or type(error.__cause__).__name__.endswith("RemoteTraceback")
    )
    return Earlier.POSSIBLE if shown else Earlier.NONE


def _stainless_retries(error: BaseException) -> str | None:
    """The SDKs that Stainless generates, such as OpenAI's and Anthropic's, count in a header."""
    try:
        count: str | None = error.request.headers.get("x-stainless-retry-count")  # type: ignore[attr-defined]
    except (AttributeError, RuntimeError):  # httpx raises if the error has no request.
        return None
    return count


def _boto_retries(error: BaseException) -> int | None:
    response = getattr(error, "response", None)
    metadata = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
    count: int | None = metadata.get("RetryAttempts")
    return count


def _by_kind_of_error(causes: Sequence[BaseException]) -> Earlier:
    """Whether the last error is of a kind that would show an earlier request.

    A status is often raised after the client has returned, when its frames are gone.
    """
    error = causes[-1]
    names = packages(error)
    if is_one_of(error, {"aiohttp": {"ClientResponseError"}}):
        method = getattr(getattr(error, "request_info", None), "method", None)
        has_frame = any("retry_persistent_connection" in each.f_locals for each in _frames([error]))
        return Earlier.POSSIBLE if method in _RESENT_BY_AIOHTTP and not has_frame else Earlier.NONE
    if is_one_of(error, {"botocore": {"ClientError"}}):
        return Earlier.HIDDEN if _boto_retries(error) is None else Earlier.NONE
    if "twilio" in names:
        return _by_twilios_client(error)
    has_whole_response = packages(getattr(error, "response", None)) & CLIENTS
    return Earlier.NONE if names & CLIENTS or has_whole_response else Earlier.HIDDEN


def _by_twilios_client(error: BaseException) -> Earlier:
    """Twilio's errors keep no response, but its frames lead to the client and its settings."""
    frames = [each.f_locals for each in _frames([error]) if _package(each) == "twilio"]
    if any(names.get("allow_redirects") for names in frames):
        return Earlier.POSSIBLE
    domain = getattr(frames[-1].get("self"), "domain", None) if frames else None
    client = getattr(getattr(domain, "twilio", None), "http_client", None)
    if not type(client).__module__.startswith("twilio."):
        return Earlier.HIDDEN
    session = getattr(client, "session", None)
    if getattr(client, "is_async", False):
        # Twilio drops aiohttp's response, so nothing is left to show whether it was resent.
        if str(getattr(error, "method", "")).upper() not in ("POST", "PATCH"):
            return Earlier.POSSIBLE
        return Earlier.POSSIBLE if "aiohttp_retry" in packages(session) else Earlier.NONE
    adapters = getattr(session, "adapters", {}).values()
    totals = [getattr(getattr(each, "max_retries", None), "total", None) for each in adapters]
    return Earlier.NONE if all(total == 0 for total in totals) else Earlier.POSSIBLE


def _by_libraries(causes: Sequence[BaseException]) -> Earlier:
    """A library without a rule here may have a retry loop, wherever it stands on the traceback.

    The program's own package may be installed too. It is known by being the only one there, and by
    importing onceward, which an SDK whose method serves as the tool does not. Its code is trusted
    only where it has not the shape of a retry.
    """
    known = _CARRIERS | CLIENTS | _COUNTED
    known = known.union(*(packages(each) for each in causes if _stainless_retries(each)))
    steps = (step for each in causes for step in traceback.walk_tb(each.__traceback__))
    rest = list(itertools.dropwhile(lambda step: _leads_to_tool(*step), steps))
    files = {_package(frame): frame.f_code.co_filename for frame, _ in rest}
    if _retries_by_hand([step for step in rest if _package(step[0]) not in known], files):
        return Earlier.HIDDEN
    others = files.keys() - known
    if not any(_is_installed(each, files[each]) for each in others):
        return Earlier.NONE
    return Earlier.NONE if len(others) == 1 and _imports_onceward(*others) else Earlier.HIDDEN


def _retries_by_hand(steps: Sequence[tuple[FrameType, int]], passed: Collection[str]) -> bool:
    """`passed` has the packages that the error went through. A function may also call itself."""
    frames = {frame for frame, _ in steps}
    return len({each.f_code for each in frames}) < len(frames) or any(
        http_loops.may_have_tried_before(*step, has_tenacity="tenacity" in passed) for step in steps
    )


def _imports_onceward(package: str) -> bool:
    """Whether a module of the package holds onceward, or one of its classes, functions or objects.

    Only the types of the values are asked, since a lazy object may do anything when it is touched.
    """
    modules = (m for name, m in sys.modules.copy().items() if name.partition(".")[0] == package)
    for value in (v for each in modules for v in list(getattr(each, "__dict__", {}).values())):
        kind = type(value)
        if kind is ModuleType:
            home = value.__name__
        else:
            home = (value if kind in (type, FunctionType) else kind).__module__
        if str(home).partition(".")[0] == "onceward":
            return True
    return False


def _leads_to_tool(frame: FrameType, line: int) -> bool:
    """A framework's frame passes the call on once, unless it made the call from inside a loop."""
    if not f"{frame.f_globals.get('__name__')}.".startswith(_FRAMEWORKS):
        return _package(frame) in _CARRIERS
    return not http_loops.is_in_loop(frame, line)


def _is_installed(package: str, file: str) -> bool:
    path = Path(file)
    if {"site-packages", "dist-packages"} & set(path.parts):
        return True
    tops = (each for each in (path, *path.parents) if each.stem == package)
    return any(top.name in _installed_in(top.parent) for top in tops)


@functools.cache
def _installed_in(folder: Path) -> frozenset[str]:
    """What `pip install --target` has put in a folder, perhaps beside a program's own modules."""
    lines = (
        line for each in folder.glob("*.dist-info/RECORD") for line in each.read_bytes().split()
    )
    return frozenset(os.fsdecode(re.split(b"[/,]", line)[0]) for line in lines)


def is_accounted_for(frame: FrameType) -> bool:
    """Whether an error that this frame caught hides no request from `earlier_requests`."""
    return _package(frame) in _CARRIERS | CLIENTS | _SDKS


def _frames(errors: Iterable[BaseException]) -> Iterator[FrameType]:
    """The frames that these errors passed through, outermost first."""
    return (frame for each in errors for frame, _ in traceback.walk_tb(each.__traceback__))


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def packages(value: object) -> set[str]:
    """The packages that define the value's class and its bases."""
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def is_one_of(error: BaseException, classes: Mapping[str, set[str]]) -> bool:
    """Whether the error is of one of these classes, which are named under their packages."""
    return any(
        kind.__name__ in classes.get(kind.__module__.partition(".")[0], ())
        for kind in type(error).__mro__
    )
