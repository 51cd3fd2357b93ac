"""Which commands and tools are governed, as far as can be told without a parser or the TOML file.

A rule maps a name to its key, which is None for the usual one, or to False if it has no effect.
"""

from __future__ import annotations

import os

from onceward.adapters.hooks import quick_json, state

Table = dict[str, list[str] | bool | None]

SHELL = "Bash"
MAILERS = frozenset({"mail", "mailx", "sendmail", "msmtp", "mutt", "neomutt", "swaks"})
HTTP_CLIENTS = frozenset({"curl", "wget", "http", "https", "xh"})

_WRITES_API = {"-X", "--method", "-f", "-F", "--field", "--raw-field", "--input"}
_FORGE_VERBS = {"comment", "note", "create", "new", "review"}
_SERVICES = "slack discord telegram twilio sendgrid mailgun postmark resend stripe paypal square"
_SERVICES += " webhook chat.googleapis ntfy pushover"

_SENDS = {"send", "post", "create", "pay", "reply", "publish", "refund", "charge"}
_ADDS = {"comment", "note", "message"}
_READS = "get list search read fetch find query view describe retrieve check preview lookup count"
_OTHER_VERBS = f"{_READS} update edit delete remove cancel"
_ALSO_NOUNS = {"post", "reply", "refund", "charge"}
_LOCAL_THINGS = "directory folder file files tab tabs branch session sandbox context terminal"
_LOCAL_THINGS += " window keys input command entities relations browser"

_SEPARATORS = str.maketrans(dict.fromkeys("\"'`;&|()<>{}=/$\\", " "))
_QUOTES = str.maketrans("", "", "\"'\\")


class Rules:
    def __init__(self, commands: Table | None = None, tools: Table | None = None) -> None:
        self.commands, self.tools = commands or {}, tools or {}

    def may_govern(self, tool: str, arguments: object) -> bool:
        """Never False for a call that is governed."""
        if tool != SHELL:
            found = self.table_for(tool)
            return says_it_sends(tool) if found is None else self.tools[found] is not False
        line = str(arguments.get("command", "")) if isinstance(arguments, dict) else ""
        words = {*_words(line), *_words(line.translate(_QUOTES))}
        words |= {each[:2] for each in words if each[0] == "-"}  # As in `-fbody=hi`.
        is_forge = not words.isdisjoint(("gh", "glab"))
        added = (name for name, rule in self.commands.items() if rule is not False)
        return bool(
            (is_forge and (words & _FORGE_VERBS or ("api" in words and words & _WRITES_API)))
            or words & MAILERS
            or (words & HTTP_CLIENTS and any(s in line.lower() for s in _SERVICES.split()))
            or any(words.issuperset(_needed(name, "$" in line or "`" in line)) for name in added)
        )

    def table_for(self, tool: str) -> str | None:
        """The tool's own table, or else the longest one that ends in `*` and fits its name."""
        fitting = (each for each in self.tools if each[-1] == "*" and tool.startswith(each[:-1]))
        return tool if tool in self.tools else max(fitting, key=len, default=None)


def _words(text: str) -> list[str]:
    return text.translate(_SEPARATORS).split()


def _needed(name: str, has_variable: bool) -> list[str]:
    """The words without which a line cannot run this command. A folder has many spellings."""
    parts = name.split()[: 1 if has_variable else None]
    return _words(" ".join(map(os.path.basename, parts)))


def says_it_sends(tool: str) -> bool:
    """Whether the first verb in an MCP tool's name says that it makes a new, visible thing."""
    if not tool.startswith("mcp__"):
        return False
    name = tool.split("__", 2)[-1]
    pairs = zip(f"_{name}", name, strict=False)
    spaced = "".join(f" {c}" if c.isupper() and before.islower() else c for before, c in pairs)
    words = "".join(c if c.isalnum() else " " for c in spaced).lower().split()
    verb = next((w for w in words if w in {*_SENDS, "add", *_OTHER_VERBS.split()}), "")
    # As in `refund_list`, or in `post_search`, which is named after its HTTP method.
    if verb in _ALSO_NOUNS and {*_READS.split(), "info", "details", "history"} & {*words}:
        return False
    is_sending = verb in _SENDS or (verb == "add" and not _ADDS.isdisjoint(words))
    return is_sending and set(_LOCAL_THINGS.split()).isdisjoint(words)


def load(setup: state.Setup) -> Rules:
    """The rules of the TOML file, which is parsed only when it has changed.

    While it is broken, they are the last that it had.
    """
    try:
        found = os.stat(setup.config)
        stamp = [found.st_mtime_ns, found.st_ctime_ns, found.st_size]
    except OSError:
        if not setup.needs_config:
            return Rules()
        stamp = []
    cache = setup.path(f"rules{state.file_name(setup.config[-150:])}.json")
    try:
        known = quick_json.loads(state.read(cache))
        rules = Rules(known["commands"], known["tools"])
        if known["stamp"] == [setup.config, *stamp]:
            return rules
    except (ValueError, LookupError, TypeError):
        rules = Rules()
    state.find_libraries()
    import json

    from onceward.adapters.hooks import config
    from onceward.files.text import BadFile

    try:  # noqa: SIM105
        rules = config.load(setup).rules()
    except BadFile:
        pass  # A call that these govern is then blocked, with the cause.
    try:
        setup.make()
        state.write(cache, json.dumps(vars(rules) | {"stamp": [setup.config, *stamp]}))
    except OSError:
        pass  # The next command will parse the file again.
    return rules
