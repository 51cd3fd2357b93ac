"""The gateway's settings, from a file or from the command line, checked without the upstream."""

from __future__ import annotations

import os
import re
import tempfile
import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from onceward import OncewardError, Proxy
from onceward.adapters._shared.runs import RunOptions, govern_foreign
from onceward.adapters.mcp.config import identity, secrets, toml_file
from onceward.adapters.mcp.config.declarations import ArgumentUse, Declarations
from onceward.adapters.mcp.config.launch import Launch
from onceward.adapters.mcp.config.settings import (
    File,
    ListenSettings,
    RunSource,
    ToolSettings,
    UpstreamSettings,
)
from onceward.files.faults import Fault, Path, shown, validate
from onceward.files.text import read_text

if TYPE_CHECKING:  # It needs jsonschema, and the hooks use this package without that.
    from onceward.adapters.mcp.listing import Listed

MIN_TOKEN_CHARACTERS = 16


@dataclass(frozen=True)
class Config:
    """Checked settings, with variables and paths resolved."""

    name: str
    """The file's, for messages."""
    store: str = field(repr=False)
    upstream: UpstreamSettings = field(repr=False)
    server_id: str
    """Tells this upstream from others that use the same store and run."""
    run: RunSource
    listen: ListenSettings | None
    token: str | None = field(repr=False)
    tools: dict[str, ToolSettings]
    trust_hints: bool
    client_timeout: float
    """After how many seconds a client may stop waiting for a reply, without saying so."""
    run_options: RunOptions
    labels: dict[str, Path]
    """Where the workflow and the policy first name each label."""
    policy_arguments: list[ArgumentUse]

    def table_for(self, name: str) -> str | None:
        """The tool's own table, or else the longest one that ends in `*` and fits its name."""
        if name in self.tools:
            return name
        fitting = (each for each in self.tools if each.endswith("*") and name.startswith(each[:-1]))
        return max(fitting, key=len, default=None)

    def tool(self, name: str, listed: Listed | None) -> ToolSettings:
        """How the tool is treated, given what the upstream says of it."""
        if (found := self.table_for(name)) is not None:
            return self.tools[found]
        return by_hints(listed) if self.trust_hints else ToolSettings()

    def tracks_replies(self, name: str, settings: ToolSettings) -> bool:
        """Whether it matters to later calls that a client got this tool's reply."""
        undoes = any(name in each.undone_by for each in self.tools.values())
        return bool(settings.repeat == "auto" or settings.undone_by or undoes)

    def policy_reads(self, name: str, settings: ToolSettings) -> list[ArgumentUse]:
        """The arguments of this tool that the policy looks at."""
        return [use for use in self.policy_arguments if settings.can_produce(name, use.label)]

    def spelt_out(self, name: str, settings: ToolSettings) -> list[str]:
        """The arguments that a request must have even when they are at their defaults."""
        sources = (each.argument for each in (self.run, self.run.scope) if each and each.argument)
        read = (use.argument for use in self.policy_reads(name, settings))
        return [*settings.identifying, *sources, *read]


def by_hints(listed: Listed | None) -> ToolSettings:
    """The choices that are safe in front of any server, going by its word for each tool."""
    if listed and listed.is_read_only:
        return ToolSettings(effect=False)
    repeat = "always" if listed and listed.is_idempotent else "auto"
    return ToolSettings(repeat=repeat, on_error="answer")


def load(name: str, launch: Launch | None = None) -> Config:
    """Read a TOML file. Raises BadFile. Neither the store nor the upstream is touched."""
    return from_text(read_text(name), name, launch or Launch())


def from_text(text: str, name: str, launch: Launch) -> Config:
    """The settings of a file with this text and this name. Raises BadFile."""
    table = toml_file.read(name, text)
    try:
        return from_table(table, name, os.path.dirname(os.path.abspath(name)), launch)
    except Fault as fault:
        raise toml_file.located(name, fault) from None


def without_file(fields: dict[str, Any], run_id: str | None) -> Config:
    """The settings of the form with no file, from some of a file's fields. Raises Fault."""
    table = fields | {"run": {"id": run_id or "-"}, "trust_hints": True}
    config = from_table(table, "", os.getcwd(), Launch())
    return replace(
        config,
        run=config.run if run_id else RunSource(id=identity.default_run(config.upstream)),
        server_id=identity.with_environment(config.server_id, config.upstream),
    )


def from_table(table: dict[str, Any], name: str, folder: str, launch: Launch) -> Config:
    """Check the top-level table of a file that lies in `folder`. Raises Fault."""
    names = table.keys() & {"run", "tools", "workflow", "policy"}  # Paths stay as they were typed.
    file = validate(
        File, table | {each: toml_file.composed(table[each], (each,)) for each in names}, ()
    )
    _check_places(file)
    declared = Declarations(file.workflow, file.policy)
    options = RunOptions(workflow=declared.workflow, policy=declared.policy)
    store = launch.expand(file.store, ("store",))
    store = re.sub(r"^sqlite(\+\w+)?:///(?=[^?%:]+$)", "", store)  # Its path may be relative too.
    if "://" not in store:
        store = os.path.join(folder, os.path.expanduser(store))
    upstream = _resolved(file.upstream, folder, launch)
    held = {name: value for name in upstream.secrets if (value := launch.environ.get(name))}
    blanked = {name: secrets.without_unnamed(value) for name, value in held.items()}
    known_by = _resolved(file.upstream, folder, Launch({**launch.environ, **blanked}, launch.args))
    token = _token(file.listen, launch) if file.listen else None
    _rehearse(file, store, options)
    return Config(
        name=name,
        store=store,
        upstream=upstream,
        server_id=upstream.id or identity.server_id(known_by, store, name),
        run=file.run,
        listen=file.listen,
        token=token,
        tools=file.tools,
        trust_hints=file.trust_hints,
        client_timeout=file.client_timeout,
        run_options=options,
        labels=declared.labels,
        policy_arguments=declared.arguments,
    )


def _check_places(file: File) -> None:
    path: Path
    for path, source in ((("run",), file.run), (("run", "scope"), file.run.scope)):
        if source and source.header and not file.listen:
            cause = "stdio has no headers; add a [listen] table to serve HTTP"
            raise Fault(cause, (*path, "header"))
    for name, tool in file.tools.items():
        if tool.idempotency_key and tool.idempotency_key.header and not file.upstream.url:
            path = ("tools", name, "idempotency_key", "header")
            raise Fault("an upstream on stdio has no headers", path)
        if file.run.argument and file.run.argument in (*tool.ignore, tool.hidden):
            cause = f"{shown(file.run.argument)} names the run, so it cannot be ignored or filled"
            raise Fault(cause, ("tools", name))


def _resolved(given: UpstreamSettings, folder: str, launch: Launch) -> UpstreamSettings:
    command = launch.command(given.command or [], ("upstream", "command"))
    if given.account:
        account = launch.text(given.account, ("upstream", "account"))
        given = given.model_copy(update={"account": account})
    if given.url is None:
        env = launch.env(given.env, ("upstream", "env"))
        cwd = os.path.join(folder, os.path.expanduser(given.cwd or ""))
        if given.inherit and given.cwd is None:
            cwd = os.getcwd()
        return given.model_copy(update={"command": command, "env": env, "cwd": cwd})
    url = launch.expand(given.url, ("upstream", "url"))
    headers = launch.headers(given.headers, ("upstream", "headers"))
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


def _token(listen: ListenSettings, launch: Launch) -> str | None:
    path = ("listen", "token_env")
    if listen.token_env is None:
        if listen.is_loopback:
            return None
        raise Fault(
            f"{shown(listen.host)} is not a loopback address, so a token is required; name the "
            "environment variable that holds it",
            path,
        )
    token = launch.variable(listen.token_env, path).strip()
    if len(token) < MIN_TOKEN_CHARACTERS or not (token.isascii() and token.isprintable()):
        raise Fault(f"a token is at least {MIN_TOKEN_CHARACTERS} printable ASCII characters", path)
    return token


def _rehearse(file: File, store: str, options: RunOptions) -> None:
    """Put the settings to a scratch proxy, so that what it refuses is found before any call."""
    path: Path = ("store",)
    try:
        proxy = Proxy(store)  # It is never used, and so never opens the store.
        for name, tool in file.tools.items():
            path = ("tools", name)
            if "*" in name[:-1]:
                raise Fault("a * stands for the rest of a name, so it comes last", path)
            lookup = {"reconcile": lambda **_: None} if tool.reconcile else {}
            govern_foreign(proxy, {name: tool.options() | lookup})
        path = ("run",)
        proxy.run(
            file.run.prefix + (file.run.id or "1"),
            scope=file.run.scope.id if file.run.scope else None,
        )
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
