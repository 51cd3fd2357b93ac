"""The commented file that `init` writes for a server, and what stays behind in the settings."""

from __future__ import annotations

import json
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator

from onceward.adapters.mcp.config.client_entry import Entry
from onceward.adapters.mcp.config.identity import INCIDENTAL_VARIABLE, account_for
from onceward.adapters.mcp.config.loading import by_hints
from onceward.adapters.mcp.config.placeholders import depends_on_its_field, has_variable, may_change
from onceward.adapters.mcp.config.secrets import (
    SECRET_NAME,
    follows_secret_option,
    has_token_shape,
    holds_unnamed,
)
from onceward.adapters.mcp.config.settings import (
    DEFAULT_CLIENT_TIMEOUT_SECONDS,
    DEFAULT_TIMEOUT_SECONDS,
    OWN_PREFIX,
)
from onceward.adapters.mcp.listing import Listed
from onceward.adapters.mcp.terminal import printable

SHOWN_DESCRIPTION_CHARACTERS = 96

_NAMED_VALUE = re.compile(r"([\w-]{1,100})[\"']?\s*[:=]")
_URL_WITH_MORE = re.compile(r"://[^/?#\s]*@|://[^?\s]*\?.")
_OPENING = """\
# Settings for onceward-mcp. `onceward-mcp THIS_FILE --check` shows how each tool is treated.

# The record of calls. Keep it out of the server's reach.
store = {store}

# A tool with no table below is treated as the server's own hints suggest.
trust_hints = true

# How soon the client may give up on a call without saying so. A slower reply may be unread.
client_timeout = {client_timeout}

[run]
# Calls are compared with the earlier ones of this run. Another id starts afresh.
id = {run}

[upstream]
# Values that may be secret, or that the client fills in, come from the client's settings.
{upstream}
# Each tool has one of these, which follow what the server says of it:
#   effect = false      It only reads. Calls pass through, and are not recorded.
#   repeat = "always"   Running it twice does no harm. Every call is recorded and sent.
#   repeat = "auto"     A retry gets the first call's result, and a later equal call runs again.
# For what must happen only once, such as a refund, put key = "ARGUMENT" in place of repeat, and
# take out on_error = "answer", which lets a call that reported an error be sent again.
# With optional = true, the gateway still starts when the server no longer has the tool.
"""


class Draft:
    def __init__(self, entry: Entry, stem: str, store: str | None) -> None:
        self.variables: dict[str, str] = {}
        """What the client's settings must add to the gateway's environment."""
        self.args: list[str] = []
        """What they must give it with `--arg`."""
        self.url_variable: str | None = None
        self.required: set[str] = set()
        """The server's variables that have a fixed value, and without which it is not started."""
        self._secrets: dict[str, str] = {}
        """The variables that hold a secret which no name gives away, with their values."""
        self._entry, self._stem = entry, stem
        if store and "://" in store:
            name = self._unused("store")
            self.variables[name], store = store, f"${{{name}}}"
        elif store:
            store = os.path.abspath(os.path.expanduser(store))
        lines = list(self._url_lines(entry.url) if entry.url else self._command_lines())
        account = self._unused(f"{stem}_account")
        if credentials := [*entry.credentials, *sorted(self._secrets.values())]:
            self.variables[account] = account_for(credentials)
        lines += ["# Tells apart entries that differ only in their secrets."]
        lines += [f"account = {_optional(account)}"]
        if self._secrets:
            lines += ["# These hold tokens, and may be renewed. Take out any that holds an id."]
            lines += [f"secrets = [{', '.join(map(_quoted, self._secrets))}]"]
        if (entry.timeout_s or 0) > DEFAULT_TIMEOUT_SECONDS:
            lines.append(f"timeout = {entry.timeout_s:g}")
        # A client's limit may be set outside its entry, or be none, so the gateway's is generous.
        start_s = max(entry.start_s, entry.timeout_s or 0, DEFAULT_TIMEOUT_SECONDS)
        lines += ["# How long the server may take to start.", f"start_timeout = {start_s:g}"]
        known_s = entry.client.timeout_s and entry.timeout_s  # Another client's has no known unit.
        self._opening = _OPENING.format(
            store=_quoted(store or "record.db"),
            client_timeout=f"{known_s or DEFAULT_CLIENT_TIMEOUT_SECONDS:g}",
            run=_quoted(stem),
            upstream="".join(f"{line}\n" for line in lines),
        )

    def text(self, tools: Iterable[Listed] = ()) -> str:
        return self._opening + "".join(_tool_text(each) for each in tools if _can_be_named(each))

    def _url_lines(self, url: str) -> Iterator[str]:
        entry = self._entry
        if has_variable(url) or self._may_be_secret(url):
            self.url_variable = self._moved("url", url)
            self._note_secret(self.url_variable, url)
        yield f"url = {_reference(self.url_variable) if self.url_variable else _quoted(url)}"
        for name, value in entry.headers.items():
            shown = '""'
            if value.strip():
                variable = self._moved(name, value if has_variable(value) else value.strip())
                shown = _optional(variable) if has_variable(value) else _reference(variable)
                if not SECRET_NAME.search(name):
                    self._note_secret(variable, value)
            yield f"headers.{_key(name)} = {shown}"
        for name, variable in entry.header_variables.items():
            yield f"headers.{_key(name)} = {_optional(variable)}"
        if entry.token_variable:
            yield f'headers.Authorization = "Bearer ${{{entry.token_variable}}}"'

    def _command_lines(self) -> Iterator[str]:
        entry = self._entry
        yield f"command = [{', '.join(map(self._word, range(len(entry.command))))}]"
        if entry.cwd and os.path.isabs(entry.cwd) and os.path.isdir(entry.cwd):
            yield f"cwd = {_quoted(entry.cwd)}"
        yield "# The server gets the gateway's environment and, with no cwd, its folder."
        yield "inherit = true"
        # Only a variable that is named here tells this server from another.
        for name, value in (dict.fromkeys(entry.forwarded, "") | entry.env).items():
            is_fixed = value and not may_change(value)
            if name and not SECRET_NAME.search(name):
                self._note_secret(name, value)
            if is_fixed and name.isascii() and name.isidentifier():
                self.required.add(name)
                yield f"env.{name} = {_reference(name)}"
            elif name and (is_fixed or not INCIDENTAL_VARIABLE.fullmatch(name)):
                yield f"env.{_key(name)} = {_optional(name)}"

    def _word(self, n: int) -> str:
        command = self._entry.command
        word = command[n]
        is_secret = self._may_be_secret(word, command[n - 1] if n else "")
        if self._entry.client.expands and depends_on_its_field(word):
            self.args.append(word)
            default = "" if is_secret else f", default = {_quoted(word)}"
            return f"{{ arg = {len(self.args)}{default} }}"
        if not (word and (is_secret or "${" in word)):
            return _quoted(word)
        name = self._moved(f"arg_{n}", word)
        self._note_secret(name, word, command[n - 1] if n else None)
        may_be_empty = n and word.startswith("${") and word.endswith("}")
        return _optional(name) if may_be_empty else f"{{ env = {_quoted(name)} }}"

    def _note_secret(self, variable: str, value: str, before: str | None = None) -> None:
        if holds_unnamed(value, before):
            self._secrets[variable] = value

    def _may_be_secret(self, word: str, before: str = "") -> bool:
        known = (v for name, v in self._entry.env.items() if v and _looks_secret(f"{name}="))
        return any(value in word for value in known) or _looks_secret(word, before)

    def _moved(self, what: str, value: str) -> str:
        """The name of a new variable with this value."""
        name = self._unused(f"{self._stem}_{what}")
        self.variables[name] = value
        return name

    def _unused(self, what: str) -> str:
        name = re.sub(r"[^A-Z0-9]+", "_", f"{OWN_PREFIX}{what}".upper())
        while name in (*self.variables, *self._entry.env, *self._entry.forwarded):
            name += "_"
        return name


def _looks_secret(word: str, before: str = "") -> bool:
    """Whether a URL, or a word of a command that follows `before`, looks as if it holds one."""
    return bool(
        follows_secret_option(word, before)
        or any(SECRET_NAME.search(name) for name in _NAMED_VALUE.findall(word))
        or _URL_WITH_MORE.search(word)
        or has_token_shape(word)
    )


def _can_be_named(tool: Listed) -> bool:
    """A file reads a star as a pattern, and joins accents to letters. Hints cover such a tool."""
    name = tool.name
    is_plain = name.isprintable() and "*" not in name and unicodedata.is_normalized("NFC", name)
    return bool(name) and is_plain and not tool.needs_task


def _tool_text(tool: Listed) -> str:
    about = " ".join(str(tool.entry.get("description") or "").split()).partition(". ")[0]
    if len(about) > SHOWN_DESCRIPTION_CHARACTERS:
        about = f"{about[: SHOWN_DESCRIPTION_CHARACTERS - 3]}..."
    chosen = by_hints(tool).model_dump(exclude_defaults=True) | {"optional": True}
    lines = [f"# {printable(about)}"] if about else []
    lines += [f"[tools.{_key(tool.name)}]", *(f"{k} = {json.dumps(v)}" for k, v in chosen.items())]
    return "".join(f"\n{line}" for line in lines) + "\n"


def _reference(variable: str) -> str:
    return _quoted(f"${{{variable}}}")


def _optional(variable: str) -> str:
    return f"{{ env = {_quoted(variable)}, optional = true }}"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _quoted(text: str) -> str:
    """JSON's escapes are also TOML's, which wants one more."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
