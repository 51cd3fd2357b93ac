"""`onceward-mcp init`: puts the gateway in front of each server that will still work behind it."""

from __future__ import annotations

import asyncio
import contextlib
import os
import re
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from onceward.adapters._shared.runs import needs_extra
from onceward.adapters.mcp.config import Config, Launch, crosscheck, from_text, load
from onceward.adapters.mcp.config.client_entry import Entry
from onceward.adapters.mcp.config.draft import Draft
from onceward.adapters.mcp.config.placeholders import Guess
from onceward.adapters.mcp.config.settings import DEFAULT_START_SECONDS, UpstreamSettings
from onceward.adapters.mcp.listing import Listed
from onceward.adapters.mcp.terminal import tell
from onceward.files.faults import Fault
from onceward.files.text import BadFile

MAX_NAME_CHARACTERS = 60
MAX_SERVERS_AT_ONCE = 8

_WANTS_LOGIN = "it wants a login, and the gateway can only send fixed headers"
_OR_TRUST = "If it is streamable HTTP and needs no login, add --trust-urls"
_OR_OFFLINE = "To convert it untried, add --offline"


class CannotStart(Exception):
    pass


@dataclass(frozen=True)
class Plan:
    """What the command line asks for."""

    folder: str
    store: str | None
    offline: bool
    must_start: bool
    """A server that does not start is an error, and not just one that is left as it is."""
    trust_urls: bool = False
    """The user's word that each URL is streamable HTTP, and needs no login."""


@dataclass
class _Findings:
    """What came of trying a server out."""

    why_left: str | None = None
    name: str | None = None
    tools: Mapping[str, Listed] = field(default_factory=dict)
    is_refused: bool = False
    """The gateway would refuse its file."""


class _Trial:
    """A file for an entry, read as the gateway will read it when the client starts it."""

    def __init__(self, entry: Entry, stem: str, plan: Plan) -> None:
        """Raises BadFile if the gateway would refuse the file."""
        self.path = os.path.abspath(os.path.join(os.path.expanduser(plan.folder), f"{stem}.toml"))
        self._entry = entry
        self.draft = draft = Draft(entry, stem, plan.store)
        guess = Guess(expands=entry.client.expands)
        self.env = {k: guess.text(v) for k, v in (entry.env | draft.variables).items()}
        self.cwd = guess.word(entry.cwd or entry.client.project or os.getcwd())
        args = [guess.word(each) for each in draft.args]
        self.unknown = guess.unknown
        """What only the client can fill in. The file is read with stand-ins for it."""
        if draft.url_variable and "$" in "".join(self.env[draft.url_variable].split("/")[:3]):
            self.unknown.append("the host in its url")
            self.env[draft.url_variable] = "http://host.invalid"
        if entry.token_variable and not os.environ.get(entry.token_variable):
            self.unknown.append(entry.token_variable)
            self.env[entry.token_variable] = "token"
        self.launch = Launch({**os.environ, **self.env}, args)
        self.config = self.read(draft.text())

    @property
    def upstream(self) -> UpstreamSettings:
        """With the environment and the folder that the client would give the gateway."""
        env = self.config.upstream.env | {name: self.env[name] for name in self._entry.env}
        start_s = max(self._entry.start_s, DEFAULT_START_SECONDS)  # A person is waiting for `init`.
        changes = {"env": env, "cwd": self.cwd, "start_timeout": start_s}
        return self.config.upstream.model_copy(update=changes)

    def read(self, text: str) -> Config:
        return from_text(text, self.path, self.launch)

    def text_with(self, tools: Mapping[str, Listed]) -> str:
        """With a table for each tool that `--check` accepts one for. The rest go by their hints."""

        def passes(some: Sequence[Listed]) -> bool:
            try:
                crosscheck.check(self.read(self.draft.text(some)), tools)
            except (BadFile, Fault):
                return False
            return True

        chosen = list(tools.values())
        if not passes(chosen):
            chosen = [each for each in chosen if passes([each])]
        return self.draft.text(chosen if passes(chosen) else [])

    def write(self, text: str) -> str:
        """Says what was done. Raises OSError, or BadFile if another file has the name."""
        for each in (self.path, self.config.store):
            if "://" not in each:
                os.makedirs(os.path.dirname(each), exist_ok=True)
        if os.path.isdir(self.config.store):
            raise BadFile(f"the store {self.config.store} is a folder")
        data = text.encode()
        with contextlib.suppress(FileExistsError), open(self.path, "xb") as file:
            file.write(data)
            return f"wrote {self.path}"
        with contextlib.suppress(BadFile):
            if said := self._kept(text):
                return said
        raise BadFile(f"{self.path} exists, and is not for this server")

    def _kept(self, text: str) -> str | None:
        """What to say of the file that is there, if it can serve in place of this text."""
        stand_ins = dict.fromkeys(self._entry.forwarded, "")
        launch = Launch({**stand_ins, **self.launch.environ}, self.launch.args)
        kept = load(self.path, launch)
        theirs, ours = kept.upstream, from_text(text, self.path, launch).upstream
        if not (
            (theirs.command, theirs.url, kept.listen) == (ours.command, ours.url, None)
            and theirs.start_timeout >= self._entry.start_s
            and theirs.headers.items() >= ours.headers.items()
            and ("cwd" not in ours.model_fields_set or theirs.cwd == ours.cwd)
            and all(theirs.env.get(name) == ours.env[name] for name in self.draft.required)
        ):
            return None
        said = f"kept {self.path}, which exists already"
        tells_apart = (theirs.account or not ours.account) and {*theirs.secrets} <= {*ours.secrets}
        if theirs.env.items() >= ours.env.items() and tells_apart:
            return said
        if "account" in theirs.model_fields_set:
            return None
        # Version 0.2 wrote it so, perhaps for this very entry, whose records must still be its own.
        return (
            f"{said}. It does not tell accounts apart, nor values that the client fills in. "
            "If it was written for another entry, run init with another --dir"
        )


async def convert(entries: Sequence[Entry], plan: Plan, *, rename: bool) -> bool:
    """Write the files, and point each entry at its own. False if a file could not be written.

    rename: name each entry as its server names itself.
    """
    room = asyncio.Semaphore(MAX_SERVERS_AT_ONCE)

    async def findings_for(entry: Entry) -> _Findings:
        async with room:
            try:
                return await _try_out(entry, plan)
            except BadFile:
                return _Findings(is_refused=True)  # It is reported below, under its real name.

    findings = await asyncio.gather(*map(findings_for, entries))
    is_complete, taken = True, set[str]()
    for entry, found in zip(entries, findings, strict=True):
        if found.why_left:
            tell(f"{entry.title}: left as it is, because {found.why_left}")
            continue
        name = found.name if rename and found.name else entry.name
        title = name if rename else entry.title
        try:
            trial = _Trial(entry, _stem(name, entry.client.project, taken), plan)
            if found.is_refused:
                raise BadFile("no file could be made to try it with")
            tell(f"{title}: {trial.write(trial.text_with(found.tools))}")
        except (OSError, UnicodeError, BadFile) as error:
            tell(f"{title}: left as it is, because {error}")
            is_complete = False
            continue
        args = [word for each in trial.draft.args for word in ("--arg", each)]
        entry.start_with([*_gateway(entry), *args, trial.path], trial.draft.variables, name)
    return is_complete


async def _try_out(entry: Entry, plan: Plan) -> _Findings:
    """An entry is left unless it is shown to work, or the user has waived the check.

    Raises BadFile and CannotStart.
    """
    if why := entry.why_left():
        return _Findings(why)
    trial = _Trial(entry, "server", plan)
    url = None if plan.trust_urls else trial.upstream.url
    if plan.offline:
        if url and not entry.has_authorization:
            return _Findings(f"it may want a login, and was not asked. {_OR_TRUST}")
        if url and entry.may_be_sse:
            return _Findings(f"it may use the SSE transport, and was not asked. {_OR_TRUST}")
        return _Findings()
    if trial.unknown:
        return _Findings(f"only the client can fill in {trial.unknown[0]}. {_OR_OFFLINE}")
    with needs_extra("mcp"):
        from onceward.adapters.mcp.upstream.survey import offers_login, survey

    found = await survey(trial.upstream)
    if found.problem and plan.must_start:
        raise CannotStart(found.problem)
    if found.did_not_start:
        return _Findings(f"it does not start here: {found.problem}. {_OR_OFFLINE}")
    if found.problem:
        why = f"the gateway cannot talk to it: {found.problem}"
        return _Findings(_WANTS_LOGIN if found.wants_login else why)
    if url and not entry.has_authorization:
        offers = await offers_login(url, trial.upstream.headers)
        if offers is None:
            return _Findings(f"it may want a login, and did not answer when asked. {_OR_TRUST}")
        if offers:
            return _Findings(f"{_WANTS_LOGIN}. {_OR_TRUST}")
    return _Findings(None, found.name, found.tools)


def _stem(name: str, project: str | None, taken: set[str]) -> str:
    """A file's name that is safe on every system, and that no earlier server has."""
    if project:
        name += "-" + re.split(r"[/\\]", project.rstrip("/\\"))[-1]
    plain = re.sub(r"[^\w-]+", "-", unicodedata.normalize("NFC", name)).strip("-")
    stem = base = plain[:MAX_NAME_CHARACTERS] or "server"
    number = 1
    while stem.casefold() in taken:
        stem = f"{base}-{(number := number + 1)}"
    taken.add(stem.casefold())
    return stem


def _gateway(entry: Entry) -> list[str]:
    """A full path, since a client that is started from a desktop has a short PATH.

    With -E and -P, the server's own variables and folder cannot change what the gateway imports.
    """
    script = os.path.join(os.path.dirname(sys.executable), "onceward-mcp")
    if entry.may_configure_python:
        return [sys.executable, "-E", "-P", "-m", "onceward.adapters.mcp"]
    return (
        [script]
        if os.path.isfile(script)
        else [sys.executable, "-P", "-m", "onceward.adapters.mcp"]
    )
