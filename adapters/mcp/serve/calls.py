"""A call to a tool with an effect, and how the record knows it: its request and its run."""

from __future__ import annotations

import asyncio
import secrets
from dataclasses import dataclass, field
from typing import Any

from onceward import (
    Denied,
    Outcome,
)
from onceward.adapters._shared.schema import Schema
from onceward.adapters._shared.wording import (
    BadArguments,
)
from onceward.adapters.mcp.config import Config, crosscheck
from onceward.adapters.mcp.config.identity import SERVER_KEY
from onceward.adapters.mcp.config.settings import CLIENT_KEY, Source, ToolSettings
from onceward.adapters.mcp.listing import Json, Listed, table
from onceward.adapters.mcp.serve.clients import Caller
from onceward.adapters.mcp.serve.session import Session
from onceward.files.faults import Fault
from onceward.turns import Exchange


@dataclass
class Call:
    """A client's request for an effect."""

    session: Session
    caller: Caller
    params: Json
    settings: ToolSettings
    listed: Listed | None
    outcomes: list[Outcome[Any]] = field(default_factory=list)
    exchange: Exchange | None = None
    """Set once the run is open, if the record is to know whether the reply went out."""
    leaves: asyncio.Future[None] = field(default_factory=asyncio.Future)
    """Done once this call sends a request to the upstream."""
    action: str | None = None
    """Its action, if this call has left that in doubt."""
    is_too_late: bool = False
    """It came while the gateway was stopping, so it can be replayed but not sent."""

    @property
    def name(self) -> str:
        return str(self.params["name"])

    @property
    def schema(self) -> Schema:
        return self.listed.schema if self.listed else Schema({})


def request_of(call: Call, config: Config) -> tuple[Json, Json]:
    """The arguments that go upstream, and the request by which the record knows the call."""
    settings, schema = call.settings, call.schema
    try:
        if call.listed:
            crosscheck.check_arguments(call.name, settings, call.listed)
    except Fault as fault:
        raise Denied(
            f"{call.name} was not sent: the upstream has changed it, and the gateway's "
            f"settings no longer fit ({fault.cause}). Tell the user."
        ) from None
    given = {k: v for k, v in table(call.params, "arguments").items() if k != settings.hidden}
    spelt_out = config.spelt_out(call.name, settings)
    ruled = [*spelt_out, *settings.deciding]
    # A rule must not rest on a value that the upstream reads otherwise, or does not read.
    for path in ruled:
        if path in given and "." in path and path.partition(".")[0] in given:
            raise BadArguments(f"it has both {path!r} and {path.partition('.')[0]!r}")
    # Where an error costs nothing, the upstream is the better judge of what it takes.
    lenient = settings.on_error == "answer" and not (ruled or settings.approval)
    checked = schema.without(settings.hidden).checked(given, lenient=lenient)
    request = schema.request(checked, spelt_out)
    if settings.repeat == "auto":
        request[SERVER_KEY] = config.server_id
    elif settings.repeat == "always":
        request[CLIENT_KEY] = secrets.token_hex(16)
    elif settings.repeat:
        request[CLIENT_KEY] = _client_key(call)
    return given if lenient else checked, request


def named(what: str, source: Source, call: Call, request: Json) -> str:
    """The name that the call gives its run or its scope. Raises Denied if it gives none."""
    found: Any = source.id
    where = ""
    if source.meta:
        found, where = call.caller.meta.get(source.meta), f"the _meta entry {source.meta!r}"
    elif source.argument:
        found, where = request.get(source.argument), f"the argument {source.argument!r}"
    elif source.header:
        http = call.caller.context.request
        values = http.headers.getlist(source.header) if http else []
        found, where = values[0] if len(values) == 1 else None, f"one {source.header} header"
    if not (name := _name(found)):
        raise Denied(
            f"{call.name} was not sent, because there is no {what} to record it in: the call must "
            f"name one in {where}, as a string or a whole number."
        )
    return name


def _name(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value) if type(value) in (str, int) and str(value).strip() else ""


def _client_key(call: Call) -> str:
    if key := _name(call.caller.meta.get(CLIENT_KEY)):
        return key
    raise Denied(
        f"{call.name} was not sent: it may run again with equal arguments, so only the client can "
        f"tell a new call from a retry. It must send the _meta entry {CLIENT_KEY!r}, with a value "
        "that is new for each call and the same for each retry."
    )
