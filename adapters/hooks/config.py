"""The hooks' TOML file. It is read as the gateway's is, and has the same limits and approvals."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from onceward import OncewardError, Proxy
from onceward.adapters.hooks import catalog, tables, wording
from onceward.adapters.hooks.effects import Effect, value_at
from onceward.adapters.hooks.rules import SHELL, Rules, Table, says_it_sends
from onceward.adapters.hooks.state import Setup, is_blank
from onceward.adapters.mcp.config import toml_file
from onceward.adapters.mcp.config.declarations import Declarations
from onceward.adapters.mcp.config.launch import Launch
from onceward.adapters.mcp.config.settings import (
    Name,
    Names,
    Seconds,
    Threshold,
    checked_approval,
    duration,
)
from onceward.files.faults import Fault, shown, suggestion, validate
from onceward.files.text import read_text
from onceward.files.workflows import Form

MAX_NAME_BYTES = 200

_ARGUMENT = re.compile(r"--?[A-Za-z][\w-]*|[1-9]\d*", re.ASCII)


class Rule(Form):
    effect: bool = True
    key: Names | None = None
    repeat: Literal["auto", False] = "auto"
    shared: bool = False
    within: Seconds | None = None
    approval: Annotated[Any, AfterValidator(checked_approval)] = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.effect and (extra := self.model_fields_set - {"effect"}):
            raise ValueError(f"{min(extra)} means nothing with effect = false")
        if self.shared and "repeat" in self.model_fields_set and self.repeat:
            raise ValueError("a shared key runs once, so leave out repeat")
        if self.runs_once and self.key is None:
            raise ValueError("give a key, to say what runs once; with key = [] that is every call")
        if self.within and not self.runs_once:
            raise ValueError(
                "within frees a key that runs once, so it needs shared or repeat = false"
            )
        return self

    @property
    def runs_once(self) -> bool:
        return self.shared or not self.repeat


class File(Form):
    store: Name | None = None
    commands: dict[Name, Rule] = Field(default_factory=dict)
    tools: dict[Name, Rule] = Field(default_factory=dict)
    policy: Any = None


@dataclass(frozen=True)
class Config:
    store: str = field(repr=False)
    file: File
    declared: Declarations

    @property
    def shown_store(self) -> str:
        """A URL may hold a password, and a program's own proxy does not say where its store is."""
        return self.store if self.store and "://" not in self.store else "STORE"

    @property
    def policy(self) -> Any:
        return self.declared.policy

    @property
    def limited(self) -> list[str]:
        """The commands and tools that the policy names."""
        return [label for label in self.declared.labels if not label.endswith("*")]

    def rules(self) -> Rules:
        def table(rules: dict[str, Rule]) -> Table:
            return {name: rule.effect and rule.key for name, rule in rules.items()}

        return Rules(table(self.file.commands), table(self.file.tools))

    def rule(self, name: str) -> Rule:
        tool = self.file.tools.get(self.rules().table_for(name) or "")
        return self.file.commands.get(name) or tool or Rule()

    def options(self, name: str, *, trial: bool) -> dict[str, Any]:
        """The keywords of `Proxy.tool`."""
        rule = Rule() if trial else self.rule(name)
        return {
            "key": "target",
            "wait": 0,
            "repeat": not rule.runs_once and "auto",
            "shared": rule.shared,
            "within": duration(rule.within),
            "approval": getattr(rule.approval, "is_passed", rule.approval),
        }

    def _needed(self, name: str, counted: Collection[str]) -> list[str]:
        approval = self.rule(name).approval
        return [*counted, approval.argument] if isinstance(approval, Threshold) else [*counted]

    def why_uncountable(self, effect: Effect, counted: list[str] | None, line: list[Effect]) -> str:
        """Why a limit, an approval or a key that runs once cannot judge it, if one cannot.

        `counted` is what `Handoff.counted` gives, and `line` has all of the call's effects.
        """
        rule, unknown = self.rule(effect.name), {*effect.unknown_arguments}
        if not (rule.runs_once or rule.approval or counted is not None):
            return ""
        if effect.is_many:
            return wording.MANY
        if rule.runs_once and not effect.knows_target:
            return wording.UNKNOWN_KEY
        keys = [each.target for each in line if each.name == effect.name]
        if rule.runs_once and keys.count(effect.target) > 1:
            return wording.SAME_KEY
        unknown |= set() if effect.knows_target else {"target"}
        missing = unknown.intersection(self._needed(effect.name, counted or ()))
        return wording.unknown_argument(min(missing)) if missing else ""

    def request(self, effect: Effect, counted: Collection[str]) -> dict[str, Any]:
        """What the record gets of an effect. Its words are left out unless a person needs them."""
        approval = self.rule(effect.name).approval
        request: dict[str, Any] = {"wording": effect.wording} if effect.wording else {}
        for path in self._needed(effect.name, counted):
            if (value := value_at(effect.arguments, path)) is not None:
                *outer, last = path.split(".")
                table = request
                for part in outer:
                    table = table.setdefault(part, {})
                table[last] = value
        request |= {"call": effect.text} if approval else {}
        return request | {"target": effect.target, "digest": effect.digest}


def load(setup: Setup) -> Config:
    """Raises BadFile. The store is not touched."""
    name, table = setup.config, {}
    if setup.needs_config or os.path.lexists(name):
        text = "" if is_blank(name) else read_text(name)
        table = toml_file.read(name, text) if re.search(r"(?m)^\s*[^#\s]", text) else {}
    try:
        names = table.keys() - {"store"}
        file = validate(File, table | {n: toml_file.composed(table[n], (n,)) for n in names}, ())
        config = Config(_store(file, setup), file, Declarations(None, file.policy))
        _check(config)
    except Fault as fault:
        raise toml_file.located(name, fault) from None
    return config


def _store(file: File, setup: Setup) -> str:
    if file.store is None:
        return setup.path("hooks.db")
    store = Launch().expand(file.store, ("store",))
    if "://" not in store:
        return os.path.join(os.path.dirname(setup.config), os.path.expanduser(store))
    try:
        Proxy(store)  # This checks the URL, and opens nothing.
    except OncewardError as error:
        raise Fault(str(error), ("store",)) from None
    return store


def _check(config: Config) -> None:
    file, rules = config.file, config.rules()
    spelt: dict[str, str] = {}
    for name in file.commands:
        if (
            other := spelt.setdefault(str([*map(tables.parts_of, tables.words_of(name))]), name)
        ) != name:
            raise Fault(f"this is the same command as {shown(other)}", ("commands", name))
        if not re.fullmatch(r"[^\s*|&;<>$\"']+( [^\s*|&;<>$\"']+)*", name):
            cause = 'expected the first words of one command, such as "npm publish", with no *'
            raise Fault(cause, ("commands", name))
        key = file.commands[name].key or []
        if key != ["target"] and (odd := [k for k in key if not _ARGUMENT.fullmatch(k)]):
            cause = 'expected options such as "--env", places such as "1", or "target" alone'
            raise Fault(f"{cause}, not {shown(odd[0])}", ("commands", name, "key"))
    for name in file.tools:
        if not name.startswith("mcp__") or "*" in name[:-1]:
            cause = "expected a name such as mcp__chat__send_message, which may end in *"
            raise Fault(cause + "; commands go under [commands]" * (name == SHELL), ("tools", name))
    for kind, names in (("commands", file.commands), ("tools", file.tools)):
        if long := [each for each in names if len(each.encode()) > MAX_NAME_BYTES]:
            raise Fault(f"a name has at most {MAX_NAME_BYTES} bytes", (kind, long[0]))
    known = [n for n in {*catalog.NAMES, *file.commands} if rules.commands.get(n) is not False]
    for label, place in config.declared.labels.items():
        if label.endswith("*"):
            is_governed = any(each.startswith(label[:-1]) for each in known) or "mcp__" in label
        else:
            table = rules.table_for(label)
            is_tool = says_it_sends(label) if table is None else rules.tools[table] is not False
            is_governed = label in known or is_tool
        if not is_governed:
            raise Fault(
                f"{shown(label)} is not governed; {suggestion(label, sorted(known))}", place
            )
