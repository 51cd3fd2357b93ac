"""What the coding agents' hook costs, against a bare start of Python.

Run `python -m benchmarks.hooks`. It uses a home of its own. The cases take turns, so that all meet
the same machine, and each is started through a shell, as an agent does it.
"""

import json
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

from onceward.adapters.hooks.install import command_for
from onceward.adapters.hooks.state import Setup

QUICK_ROUNDS = 60
GOVERNED_ROUNDS = 9
OUTPUT = "a line of a build's output\n" * 150


class Conversation:
    """A transcript of Claude Code's form, and the hook's events for it."""

    def __init__(self, home, megabytes):
        self.home, self.name, self.last = home, str(uuid.uuid4()), None
        self.path = home / f"{self.name}.jsonl"
        self.hook = command_for(Setup("claude", str(home / "state"), str(home / "hooks.toml")))
        with self.path.open("w") as file:
            while file.tell() < megabytes * 10**6:
                call = self._ask(file, "make")
                result = {"type": "tool_result", "tool_use_id": call["tool_use_id"]}
                self._add(file, "user", result | {"content": OUTPUT})

    def _add(self, file, kind, block):
        name = str(uuid.uuid4())
        message = {"id": f"msg-{name}", "content": [block]}
        line = {"type": kind, "uuid": name, "parentUuid": self.last, "message": message}
        print(json.dumps(line), file=file)
        self.last = name

    def _ask(self, file, command):
        name, given = str(uuid.uuid4()), {"command": command}
        self._add(
            file, "assistant", {"type": "tool_use", "id": name, "name": "Bash", "input": given}
        )
        return {"tool_use_id": name, "tool_name": "Bash", "tool_input": given}

    def seconds(self, command, program=None):
        """For the hooks before and after the command."""
        with self.path.open("a") as file:
            event = self._ask(file, command) | {"tool_response": {"stdout": ""}}
        event |= {"session_id": self.name, "transcript_path": str(self.path), "cwd": str(self.home)}
        options = {"env": {"HOME": str(self.home), "PATH": os.defpath}, "capture_output": True}
        start = time.perf_counter()
        for kind in ("PreToolUse", "PostToolUse"):
            text = json.dumps(event | {"hook_event_name": kind}).encode()
            done = subprocess.run(program or self.hook, shell=True, input=text, **options)
            assert (done.returncode, done.stdout, done.stderr) == (0, b"", b""), done
        return (time.perf_counter() - start) / 2


def medians(cases, rounds):
    times = [[case(number) for case in cases.values()] for number in range(rounds)]
    return dict(zip(cases, map(statistics.median, zip(*times, strict=True)), strict=True))


def main():
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        (home / "hooks.toml").write_text("[commands.announce]\n")
        # This environment's libraries slow its own start, which would flatter the hook.
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", home / "bare"], check=True)
        bare = f"{shlex.quote(str(home / 'bare/bin/python'))} -c pass || exit 1"
        small, large = Conversation(home, 1), Conversation(home, 100)
        first = [each.seconds("gh issue comment 1 -b first") * 2 for each in (small, large)]
        quick = {
            "a bare start, in an empty environment": lambda _: small.seconds("true", bare),
            "not governed: git status": lambda _: small.seconds("git status"),
            "not governed: gh pr view": lambda _: small.seconds("gh pr view 7 --comments"),
            "not governed, but must be parsed": lambda _: small.seconds("grep 'gh pr create' x"),
        }
        governed = {
            "governed, 1 MB transcript": lambda n: small.seconds(f"gh issue comment 7 -b {n}"),
            "governed, 100 MB transcript": lambda n: large.seconds(f"gh issue comment 7 -b {n}"),
        }
        found = medians(quick, QUICK_ROUNDS) | medians(governed, GOVERNED_ROUNDS)
        assert not (home / "state" / "problems").exists()
    unit = next(iter(found.values()))
    print(f"{'each hook':42}{'ms':>6}{'bare starts':>13}")
    for name, seconds in found.items():
        print(f"{name:42}{seconds * 1000:6.0f}{seconds / unit:13.1f}")
    print("A first governed call reads all that there is: {:.1f} s and {:.1f} s".format(*first))


if __name__ == "__main__":
    main()
