"""The hooks' settings, and the small files by which one hook's process tells the next.

None of those files is part of the record. They hold no content, and can be deleted at any time.
"""

from __future__ import annotations

import os
import sys

APART = "+"
"""In the id of a run, comes before the tag of a second installation."""


def _folder(variable: str, *usual: str) -> str:
    base = os.environ.get(variable, "")
    base = base if os.path.isabs(base) else os.path.join(os.path.expanduser("~"), *usual)
    return os.path.join(base, "onceward")


class Setup:
    """What one installation of the hooks was given."""

    def __init__(
        self, agent: str, state: str | None = None, config: str | None = None, trial: bool = False
    ) -> None:
        """With no `config`, the usual file is read if there is one."""
        self.agent, self.trial = agent, trial
        self.state = os.path.abspath(state or _folder("XDG_STATE_HOME", ".local", "state"))
        usual = os.path.join(_folder("XDG_CONFIG_HOME", ".config"), "hooks.toml")
        self.config, self.needs_config = os.path.abspath(config or usual), bool(config)

    def words(self) -> list[str]:
        """With every path spelt out, since an agent may have another environment than its user."""
        config = f"--{'config' if self.needs_config else 'config-if-any'}={self.config}"
        return [self.agent, f"--state={self.state}", config, *["--trial"] * self.trial]

    @classmethod
    def of(cls, words: list[str]) -> Setup:
        given = {name: value for name, _, value in (word.partition("=") for word in words[1:])}
        config = given.get("--config") or given.get("--config-if-any")
        setup = cls(words[0], given.get("--state"), config, "--trial" in given)
        setup.needs_config = "--config" in given
        return setup

    @property
    def tag(self) -> str:
        """Differs between installations that may decide differently."""
        number = int.from_bytes(os.fsencode(f"{self.config} {self.trial}"))
        return f"{number % (2**32 - 5):08x}"

    def path(self, *names: str) -> str:
        return os.path.join(self.state, *names)

    def make(self, *names: str) -> None:
        """Make the state folder, and these inside it, for the user alone."""
        for depth in range(len(names) + 1):
            os.makedirs(self.path(*names[:depth]), mode=0o700, exist_ok=True)


def read(path: str) -> str:
    """Empty if there is no such file."""
    try:
        with open(path, "rb") as file:
            return file.read().decode(errors="replace")
    except OSError:
        return ""


def is_blank(path: str) -> bool:
    """Whether it is a file that can be read, and has nothing in it."""
    return os.path.isfile(path) and os.access(path, os.R_OK) and not read(path).strip()


def write(path: str, text: str) -> None:
    """A reader gets the old text or the new, and never a part."""
    draft = f"{path}.{token()}.new"
    with open(draft, "wb") as file:
        file.write(text.encode(errors="replace"))
    os.replace(draft, path)


def remove(path: str) -> None:
    try:  # noqa: SIM105 (`contextlib` would cost every command a millisecond)
        os.remove(path)
    except FileNotFoundError:
        pass


def token() -> str:
    return os.urandom(8).hex()


def file_name(given: object) -> str:
    return "".join(c if c.isalnum() or c in "-_" else "_" for c in str(given)[:200])


class Session:
    """The folder of one conversation, which has one only once it has effects or is a fork.

    | file | holds |
    |---|---|
    | `turn` | a token for the latest prompt, that prompt's id, and the user turn's before it |
    | `ran` | a token that changes when a command has run |
    | `open-ID` | for a call that was let through and has not been seen to end, its transcript |
    | `look`, `compacted` | that the model may be due a briefing |
    | `briefed` | the calls that it has been told of |
    | `moved-ID` | for such a call that has gone into the background, its task and its log |
    | `sequel-ID` | for an action after other work in its line, its folder, files and digests |
    | `ended-ID` | that action's digest, as git and its files stood when its call ended |
    | `by-ID` | the tag of the installation that first saw a governed call |
    | `apart-TAG` | that this one came second, and so has a folder and a run of its own |
    """

    def __init__(self, setup: Setup, name: str) -> None:
        self.name, self._setup = name, setup
        self.folder = setup.path("sessions", file_name(name))
        self.suffix = f"{APART}{setup.tag}" if self.has(f"apart-{setup.tag}") else ""
        self.folder += self.suffix

    def exists(self) -> bool:
        return os.path.isdir(self.folder)

    def begin(self) -> None:
        self._setup.make("sessions", file_name(self.name) + self.suffix)

    def path(self, name: str) -> str:
        return os.path.join(self.folder, file_name(name))

    def has(self, name: str) -> bool:
        return os.path.exists(self.path(name))

    def get(self, name: str) -> str:
        return read(self.path(name))

    def put(self, name: str, text: str = "") -> None:
        write(self.path(name), text or token())

    def drop(self, name: str) -> None:
        remove(self.path(name))

    def open_calls(self) -> list[str]:
        names = os.listdir(self.folder)
        return [each[5:] for each in names if each.startswith("open-") and "." not in each]


def find_libraries() -> None:
    """Do what `python -S` left out. Call this before importing anything that was installed."""
    if sys.flags.no_site and "site" not in sys.modules:
        import site

        site.main()
