"""What the gateway is started with, and how the values in its file are filled from that."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from onceward.files.faults import Fault, Path, shown

_VARIABLE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*)\}")


@dataclass(frozen=True, repr=False)
class Launch:
    """Each method takes the path of its field in the file, and raises Fault."""

    environ: Mapping[str, str] = field(default_factory=lambda: os.environ)
    args: Sequence[str] = ()
    """The values of `--arg`."""

    def variable(self, name: str, path: Path) -> str:
        if not (value := self.environ.get(name)):
            raise Fault(f"the environment variable {shown(name)} is not set", path)
        return value

    def expand(self, text: str, path: Path) -> str:
        return _VARIABLE.sub(lambda found: self.variable(found[1], path), text)

    def command(self, words: Sequence[Any], path: Path) -> list[str]:
        wanted = max((each.get("arg", 0) for each in words if isinstance(each, dict)), default=0)
        if len(self.args) > wanted:
            raise Fault(f"it takes {wanted} of --arg, and {len(self.args)} were given", path)
        command = [self._word(each, (*path, n)) for n, each in enumerate(words)]
        # A client that uses a shell has it expand the program's path, but may quote its arguments.
        if words and not isinstance(words[0], str):
            command[0] = _as_a_shell_would(command[0])
        return command

    def text(self, value: str | dict[str, Any], path: Path) -> str:
        return self.expand(value, path) if isinstance(value, str) else self._word(value, path)

    def env(self, given: Mapping[str, Any], path: Path) -> dict[str, str]:
        """An optional variable that is not set is left out. One that is empty stays so."""
        values = {name: self.text(value, (*path, name)) for name, value in given.items()}
        return {
            name: values[name]
            for name, value in given.items()
            if isinstance(value, str) or value["env"] in self.environ
        }

    def headers(self, given: Mapping[str, Any], path: Path) -> dict[str, str]:
        headers = {}
        for name, value in given.items():
            if isinstance(value, str):
                headers[name] = self.expand(value, (*path, name))
            elif text := self._word(value, (*path, name)).strip():
                headers[name] = text
        return headers

    def _word(self, word: str | dict[str, Any], path: Path) -> str:
        match word:
            case str():
                return word
            case {"env": str(name), "optional": True}:
                return self.environ.get(name, "")
            case {"env": str(name)}:
                return self.variable(name, path)
            case {"arg": int(number)} if number <= len(self.args):
                return self.args[number - 1]
            case {"default": str(default)}:
                return _as_a_shell_would(default)
        raise Fault("this word comes from --arg, as in the client's settings, and is missing", path)


def _as_a_shell_would(word: str) -> str:
    return os.path.expandvars(os.path.expanduser(word))
