"""The gateway's file: its fields, and every check that needs no upstream."""

from __future__ import annotations

import ipaddress
import os
import re
import string
import tempfile
import warnings
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from onceward import OncewardError, Proxy
from onceward.adapters._shared.runs import RunOptions, govern_foreign
from onceward.adapters.mcp import toml_file
from onceward.adapters.mcp.declarations import Declarations, Form
from onceward.files.faults import Fault, Path, shown, validate

DEFAULT_PORT = 8750
DEFAULT_TIMEOUT_SECONDS = 600.0
MAX_SECONDS = 10**9
MIN_TOKEN_CHARACTERS = 16

_VARIABLE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*)\}")
_HEADER_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")


def _seconds(value: Any) -> Any:
    if type(value) not in (int, float) or not 0 < value <= MAX_SECONDS:
        raise ValueError(f"expected a number of seconds above zero, not {shown(value)}")
    return float(value)


def _flag_or_seconds(value: Any) -> Any:
    return value if isinstance(value, bool) else _seconds(value)


def _port(value: int) -> int:
    if not 0 <= value < 2**16:
        raise ValueError("a port is a number from 0 to 65535")
    return value


def _header(name: str) -> str:
    if not _HEADER_NAME.fullmatch(name):
        raise ValueError(f"{shown(name)} is not the name of an HTTP header")
    return name


Name = Annotated[str, Field(min_length=1)]
Names = Annotated[list[Name], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
Seconds = Annotated[float, BeforeValidator(_seconds)]
Header = Annotated[str, AfterValidator(_header)]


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


class RunSource(Form):
    """What names the run of a call."""

    id: Name | None = None
    meta: Name | None = None
    argument: Name | None = None
    header: Header | None = None
    prefix: str = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _exactly_one(self, "id", "meta", "argument", "header")
        return self


class ToolSettings(Form):
    effect: bool = True
    optional: bool = False
    key: Names | None = None
    ignore: Names = Field(default_factory=list)
    label: Name | None = None
    repeat: bool = False
    idempotent: Annotated[Any, AfterValidator(_flag_or_seconds)] = False
    idempotency_key: KeyPlace | None = None
    reconcile: Lookup | None = None
    on_error: Literal["in_doubt", "failed", "not_sent"] = "in_doubt"
    not_sent: Names = Field(default_factory=list)
    wait: Seconds | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.effect and (extra := self.model_fields_set - {"effect", "optional"}):
            raise ValueError(f"{min(extra)} means nothing for a tool with effect = false")
        if self.repeat and self.key is not None:
            raise ValueError("with repeat, the client's key tells calls apart, so leave out key")
        if self.repeat and self.reconcile and not self.idempotency_key:
            raise ValueError("with repeat, reconcile needs idempotency_key to tell calls apart")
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

    def options(self) -> dict[str, Any]:
        """The keywords of `Proxy.tool`, but for `reconcile`."""
        lasting = self.idempotent
        return {
            "key": self.key,
            "ignore": self.ignore,
            "label": self.label,
            "idempotent": lasting if isinstance(lasting, bool) else timedelta(seconds=lasting),
        } | ({"wait": self.wait} if self.wait else {})


class UpstreamSettings(Form):
    command: Annotated[list[str], Field(min_length=1)] | None = None
    env: dict[Name, str] = Field(default_factory=dict)
    cwd: Name | None = None
    url: Name | None = None
    headers: dict[Header, str] = Field(default_factory=dict)
    protocol: Literal["auto", "legacy"] = "auto"
    timeout: Seconds = DEFAULT_TIMEOUT_SECONDS

    @model_validator(mode="after")
    def _check(self) -> Self:
        _exactly_one(self, "command", "url")
        if self.command and not self.command[0]:
            raise ValueError("the first word of command cannot be empty")
        kind, foreign = ("url", {"env", "cwd"}) if self.url else ("command", {"headers"})
        if stray := self.model_fields_set & foreign:
            raise ValueError(f"{min(stray)} does not go with {kind}")
        return self


class ListenSettings(Form):
    host: Name = "127.0.0.1"
    port: Annotated[int, AfterValidator(_port)] = DEFAULT_PORT
    token_env: Name | None = None
    allowed_hosts: Names = Field(default_factory=list)
    allowed_origins: Names = Field(default_factory=list)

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


class _File(Form):
    store: Name
    upstream: UpstreamSettings
    run: RunSource
    listen: ListenSettings | None = None
    tools: dict[Name, ToolSettings] = Field(default_factory=dict)
    workflow: Any = None
    policy: list[Any] = Field(default_factory=list)


@dataclass(frozen=True)
class Config:
    """A checked file, with variables and paths resolved."""

    name: str
    store: str = field(repr=False)
    upstream: UpstreamSettings = field(repr=False)
    run: RunSource
    listen: ListenSettings | None
    token: str | None = field(repr=False)
    tools: dict[str, ToolSettings]
    run_options: RunOptions
    labels: dict[str, Path]
    """Where the workflow and the policy first name each label."""

    def tool(self, name: str) -> ToolSettings:
        return self.tools.get(name) or ToolSettings()


def load(name: str) -> Config:
    """Raises BadFile. Neither the store nor the upstream is touched."""
    table = toml_file.read(name)
    try:
        for part in table.keys() & {"run", "tools", "workflow", "policy"}:  # Paths stay as typed.
            table[part] = toml_file.composed(table[part], (part,))
        file = validate(_File, table, ())
        folder = os.path.dirname(os.path.abspath(name))
        _check_places(file)
        declared = Declarations(file.workflow, file.policy)
        options = RunOptions(workflow=declared.workflow, policy=declared.policy)
        store = _expand(file.store, ("store",))
        if "://" not in store:
            store = os.path.join(folder, os.path.expanduser(store))
        upstream = _resolved(file.upstream, folder)
        token = _token(file.listen) if file.listen else None
        _rehearse(file, store, options)
    except Fault as fault:
        raise toml_file.located(name, fault) from None
    return Config(
        name, store, upstream, file.run, file.listen, token, file.tools, options, declared.labels
    )


def _check_places(file: _File) -> None:
    if file.run.header and not file.listen:
        raise Fault("stdio has no headers; add a [listen] table to serve HTTP", ("run", "header"))
    for name, tool in file.tools.items():
        if tool.idempotency_key and tool.idempotency_key.header and not file.upstream.url:
            path = ("tools", name, "idempotency_key", "header")
            raise Fault("an upstream on stdio has no headers", path)
        if file.run.argument and file.run.argument in (*tool.ignore, tool.hidden):
            cause = f"{shown(file.run.argument)} names the run, so it cannot be ignored or filled"
            raise Fault(cause, ("tools", name))


def _variable(name: str, path: Path) -> str:
    if not (value := os.environ.get(name)):
        raise Fault(f"the environment variable {shown(name)} is not set", path)
    return value


def _expand(text: str, path: Path) -> str:
    return _VARIABLE.sub(lambda found: _variable(found[1], path), text)


def _resolved(given: UpstreamSettings, folder: str) -> UpstreamSettings:
    def table(name: str) -> dict[str, str]:
        values = getattr(given, name).items()
        return {key: _expand(value, ("upstream", name, key)) for key, value in values}

    if given.url is None:
        cwd = os.path.join(folder, os.path.expanduser(given.cwd or ""))
        return given.model_copy(update={"env": table("env"), "cwd": cwd})
    url, headers = _expand(given.url, ("upstream", "url")), table("headers")
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid:
        raise Fault("expected an http:// or https:// URL", ("upstream", "url"))
    for key, value in headers.items():
        if not (value.isascii() and value.isprintable()) or value != value.strip():
            cause = "a header's value is printable ASCII, with no space at either end"
            raise Fault(cause, ("upstream", "headers", key))
    return given.model_copy(update={"url": url, "headers": headers})


def _token(listen: ListenSettings) -> str | None:
    path = ("listen", "token_env")
    if listen.token_env is None:
        if listen.is_loopback:
            return None
        raise Fault(
            f"{shown(listen.host)} is not a loopback address, so a token is required; name the "
            "environment variable that holds it",
            path,
        )
    token = _variable(listen.token_env, path).strip()
    if len(token) < MIN_TOKEN_CHARACTERS or not (token.isascii() and token.isprintable()):
        raise Fault(f"a token is at least {MIN_TOKEN_CHARACTERS} printable ASCII characters", path)
    return token


def _rehearse(file: _File, store: str, options: RunOptions) -> None:
    """Put the settings to a scratch proxy, so that what it refuses is found before any call."""
    path: Path = ("store",)
    try:
        proxy = Proxy(store)  # It is never used, and so never opens the store.
        for name, tool in file.tools.items():
            path = ("tools", name)
            govern_foreign(proxy, {name: tool.options()})
        path = ("run",)
        proxy.run(file.run.prefix + (file.run.id or "1"))
        if options["workflow"] is not None:
            path = ("workflow",)
            with (
                warnings.catch_warnings(action="ignore"),
                tempfile.TemporaryDirectory() as folder,
                Proxy(os.path.join(folder, "check.db")) as scratch,
                scratch.run("check", **options),
            ):
                pass
    except (TypeError, ValueError, OncewardError) as error:
        raise Fault(str(error), path) from None
