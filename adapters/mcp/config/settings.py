"""The tables of the gateway's file, each with the checks that need nothing outside it."""

from __future__ import annotations

import ipaddress
import math
import re
import string
from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from onceward.files.faults import shown
from onceward.files.workflows import Form

DEFAULT_PORT = 8750
DEFAULT_TIMEOUT_SECONDS = 600.0
DEFAULT_START_SECONDS = 60.0
DEFAULT_MAX_SESSIONS = 64
DEFAULT_IDLE_SECONDS = 1800.0
MAX_SECONDS = 10**9

DEFAULT_WINDOW_SECONDS = 10.0
"""With `repeat = "auto"`: how long after its reply an equal call is taken for a double."""

DEFAULT_CLIENT_TIMEOUT_SECONDS = 5.0
"""The OpenAI Agents SDK and Google's ADK wait this long. On version 1 of the Python SDK they then
give up without sending a cancellation."""

CLIENT_KEY = "onceward/key"
"""In a call's `_meta`, and then in its request: what tells equal calls apart."""

OWN_PREFIX = "ONCEWARD_"
"""Variables that begin so are the gateway's, such as its store's URL. No upstream inherits one."""

_HEADER_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")


def _seconds(value: Any) -> Any:
    if type(value) not in (int, float) or not 0 < value <= MAX_SECONDS:
        raise ValueError(f"expected a number of seconds above zero, not {shown(value)}")
    return float(value)


def _seconds_or_zero(value: Any) -> Any:
    return 0.0 if type(value) in (int, float) and value == 0 else _seconds(value)


def duration(seconds: float | None) -> timedelta | None:
    return None if seconds is None else timedelta(seconds=seconds)


def _flag_or_seconds(value: Any) -> Any:
    return value if isinstance(value, bool) else _seconds(value)


def _repeat(value: Any) -> Any:
    if not isinstance(value, bool) and value not in ("auto", "always"):
        raise ValueError(f'expected true, false, "auto" or "always", not {shown(value)}')
    return value


def _error_sign(value: Any) -> Any:
    if type(value) is not int and not (isinstance(value, str) and value):
        raise ValueError(f"expected how a message begins, or an error code, not {shown(value)}")
    return value


def _text_or_variable(value: Any) -> Any:
    match value:
        case str():
            return value
        case {"env": str(name), **rest} if name and _has_at_most(rest, "optional", bool):
            return value
    raise ValueError(f'expected a string or {{ env = "NAME" }}, not {shown(value)}')


def _word(value: Any) -> Any:
    match value:
        case {"arg": number, **rest}:
            if type(number) is int and number > 0 and _has_at_most(rest, "default", str):
                return value
            raise ValueError('expected a table such as { arg = 1 } or { arg = 1, default = "~/a" }')
    return _text_or_variable(value)


def _has_at_most(table: dict[Any, Any], field: str, kind: type) -> bool:
    return all(name == field and type(value) is kind for name, value in table.items())


def _command(value: Any) -> Any:
    if isinstance(value, str):
        raise ValueError('expected a list of words, such as ["npx", "-y", "some-server"]')
    return value


def _as_list(value: Any) -> Any:
    return [value] if type(value) in (str, int) else value


def _positive(value: int) -> int:
    if value < 1:
        raise ValueError("expected a number above zero")
    return value


def _amount(value: Any) -> Any:
    if type(value) not in (int, float) or not 0 <= value < math.inf:
        raise ValueError(f"expected a number that is not below zero, not {shown(value)}")
    return value


def _port(value: int) -> int:
    if not 0 <= value < 2**16:
        raise ValueError("a port is a number from 0 to 65535")
    return value


def _header(name: str) -> str:
    if not _HEADER_NAME.fullmatch(name):
        raise ValueError(f"{shown(name)} is not the name of an HTTP header")
    return name


Name = Annotated[str, Field(min_length=1)]
Names = Annotated[list[Name], BeforeValidator(_as_list)]
ErrorSigns = Annotated[list[Annotated[Any, AfterValidator(_error_sign)]], BeforeValidator(_as_list)]
Command = Annotated[
    list[Annotated[Any, AfterValidator(_word)]], Field(min_length=1), BeforeValidator(_command)
]
Seconds = Annotated[float, BeforeValidator(_seconds)]
Amount = Annotated[Any, AfterValidator(_amount)]
Header = Annotated[str, AfterValidator(_header)]
TextOrVariable = Annotated[Any, AfterValidator(_text_or_variable)]


def _exactly_one(form: Form, *fields: str) -> None:
    if len(form.model_fields_set.intersection(fields)) != 1:
        raise ValueError(f"give exactly one of {', '.join(fields)}")


class KeyPlace(Form):
    """Where the upstream expects the idempotency key."""

    argument: Name | None = None
    meta: Name | None = None
    header: Header | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        _exactly_one(self, "argument", "meta", "header")
        return self


class Lookup(Form):
    """The tool that tells what became of a call, and how its answer begins if nothing did."""

    tool: Name
    absent: Name


class Source(Form):
    """Where a call gets a name from."""

    id: Name | None = None
    meta: Name | None = None
    argument: Name | None = None
    header: Header | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        _exactly_one(self, "id", "meta", "argument", "header")
        return self


class RunSource(Source):
    """What names the run of a call, and its scope."""

    prefix: str = ""
    scope: Annotated[
        Source | None, BeforeValidator(lambda v: {"id": v} if isinstance(v, str) else v)
    ] = None


class Threshold(Form):
    """A call needs approval unless this argument is a number that is not above the limit."""

    argument: Name
    above: Amount

    def is_passed(self, /, **arguments: Any) -> bool:
        value: Any = arguments
        for part in [self.argument] if self.argument in arguments else self.argument.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        return type(value) not in (int, float) or abs(value) > self.above


def checked_approval(value: Any) -> Any:
    if isinstance(value, bool):
        return value
    if not isinstance(value, dict) or value.keys() != Threshold.model_fields.keys():
        raise ValueError('expected true, or a table such as { argument = "cents", above = 5000 }')
    return Threshold(argument=str(value["argument"]), above=_amount(value["above"]))


class ToolSettings(Form):
    effect: bool = True
    optional: bool = False
    key: Names | None = None
    ignore: Names = Field(default_factory=list)
    label: Name | None = None
    repeat: Annotated[Any, AfterValidator(_repeat)] = False
    idempotent: Annotated[Any, AfterValidator(_flag_or_seconds)] = False
    idempotency_key: KeyPlace | None = None
    reconcile: Lookup | None = None
    on_error: Literal["in_doubt", "failed", "not_sent", "answer"] = "in_doubt"
    not_sent: ErrorSigns = Field(default_factory=list)
    not_sent_result: Names = Field(default_factory=list)
    wait: Seconds | None = None
    lands_within: Seconds | None = None
    shared: bool = False
    approval: Annotated[Any, AfterValidator(checked_approval)] = False
    undone_by: Names = Field(default_factory=list)
    within: Annotated[float, BeforeValidator(_seconds_or_zero)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.effect and (extra := self.model_fields_set - {"effect", "optional"}):
            raise ValueError(f"{min(extra)} means nothing for a tool with effect = false")
        if self.repeat is True and self.key is not None:
            raise ValueError("with repeat, the client's key tells calls apart, so leave out key")
        if self.repeat == "always" and (
            extra := self.model_fields_set
            & {"key", "idempotent", "reconcile", "undone_by", "within", "shared", "approval"}
        ):
            raise ValueError(
                f'with repeat = "always" no call is a retry, so leave out {min(extra)}'
            )
        if self.repeat and self.reconcile and not self.idempotency_key:
            raise ValueError("with repeat, reconcile needs idempotency_key to tell calls apart")
        for path in self.deciding:
            if any(f"{path}.".startswith(f"{each}.") for each in self.ignore):
                raise ValueError(f"{shown(path)} is ignored, so no approval could be for its value")
        if self.hidden in (*self.identifying, *self.ignore):
            raise ValueError("the gateway fills in the idempotency key, so no option can use it")
        return self

    @property
    def hidden(self) -> str | None:
        """The argument that the gateway fills in."""
        return self.idempotency_key.argument if self.idempotency_key else None

    @property
    def label_parts(self) -> list[tuple[str, str | None]]:
        """The label's pieces of text, each with the argument that follows it."""
        return [
            (text, None if name is None else re.split(r"[.\[]", name)[0])
            for text, name, _, _ in string.Formatter().parse(self.label or "")
        ]

    @property
    def identifying(self) -> list[str]:
        """The arguments in the key and the label."""
        return [*(self.key or ()), *(name for _, name in self.label_parts if name)]

    @property
    def deciding(self) -> list[str]:
        """The argument that decides whether a call needs approval, if one does."""
        return [self.approval.argument] if isinstance(self.approval, Threshold) else []

    @property
    def window(self) -> timedelta:
        return timedelta(seconds=DEFAULT_WINDOW_SECONDS if self.within is None else self.within)

    def can_produce(self, name: str, label: str) -> bool:
        """Whether a call to the tool with this name can have the label, or one that fits it."""
        texts = [""] if self.label else [name]
        for text, argument in self.label_parts:
            texts[-1] += text
            if argument:
                texts.append("")
        first, *rest = texts
        if label.endswith("*"):
            return first.startswith(label[:-1]) or (bool(rest) and label.startswith(first))
        if not rest:
            return label == first
        if not label.startswith(first):
            return False
        label = label.removeprefix(first)
        for text in rest[:-1]:
            if text not in label:
                return False
            label = label[label.index(text) + len(text) :]
        return label.endswith(rest[-1])

    def options(self) -> dict[str, Any]:
        """The keywords of `Proxy.tool`, but for `reconcile`."""
        lasting = self.idempotent
        is_auto = self.repeat == "auto"
        rest = {
            "wait": self.wait,
            "repeat": is_auto and "auto",
            "lands_within": duration(self.lands_within),
            "shared": self.shared,
            "approval": getattr(self.approval, "is_passed", self.approval),
            "undone_by": self.undone_by,
            "within": None if is_auto else duration(self.within),  # Each call brings its window.
        }
        return {
            "key": CLIENT_KEY if self.repeat == "always" else self.key,
            "ignore": self.ignore,
            "label": self.label,
            "idempotent": lasting if isinstance(lasting, bool) else timedelta(seconds=lasting),
        } | {name: value for name, value in rest.items() if value}


class UpstreamSettings(Form):
    id: Name | None = None
    account: TextOrVariable = ""
    secrets: Names = Field(default_factory=list)
    command: Command | None = None
    env: dict[Name, TextOrVariable] = Field(default_factory=dict)
    cwd: Name | None = None
    inherit: bool = False
    url: Name | None = None
    headers: dict[Header, TextOrVariable] = Field(default_factory=dict)
    protocol: Literal["auto", "legacy", "modern"] = "auto"
    timeout: Seconds = DEFAULT_TIMEOUT_SECONDS
    start_timeout: Seconds = DEFAULT_START_SECONDS

    @model_validator(mode="after")
    def _check(self) -> Self:
        _exactly_one(self, "command", "url")
        if self.command and not self.command[0]:
            raise ValueError("the first word of command cannot be empty")
        kind, foreign = ("url", {"env", "cwd", "inherit"}) if self.url else ("command", {"headers"})
        if stray := self.model_fields_set & foreign:
            raise ValueError(f"{min(stray)} does not go with {kind}")
        return self


class ListenSettings(Form):
    host: Name = "127.0.0.1"
    port: Annotated[int, AfterValidator(_port)] = DEFAULT_PORT
    token_env: Name | None = None
    allowed_hosts: Names = Field(default_factory=list)
    allowed_origins: Names = Field(default_factory=list)
    max_sessions: Annotated[int, AfterValidator(_positive)] = DEFAULT_MAX_SESSIONS
    idle_timeout: Seconds = DEFAULT_IDLE_SECONDS

    @property
    def address(self) -> str:
        """`localhost` is not left to the resolver, which could send it anywhere."""
        return "127.0.0.1" if self.host.lower() == "localhost" else self.host

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.address).is_loopback
        except ValueError:
            return False


class File(Form):
    store: Name
    trust_hints: bool = False
    client_timeout: Seconds = DEFAULT_CLIENT_TIMEOUT_SECONDS
    upstream: UpstreamSettings
    run: RunSource
    listen: ListenSettings | None = None
    tools: dict[Name, ToolSettings] = Field(default_factory=dict)
    workflow: Any = None
    policy: Any = None
