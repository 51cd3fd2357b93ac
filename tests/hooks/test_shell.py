"""What the hooks make of a shell line, held against what bash does with it."""

import os
import subprocess
from pathlib import Path

import pytest

from onceward.adapters.hooks import catalog, shell

LINES = [
    line
    for line in Path(__file__).with_name("sending.txt").read_text("utf-8").splitlines()
    if not line.startswith("#")
]
STAND_IN = r"""#!/bin/sh
case "${0##*/} $*" in mail*|*-F\ -*|*-file\ -*) input=$(cat; echo .);; *) input=.;; esac
{ printf '%s\037' "$PWD" "${input%.}" "$@"; printf '\036'; } >> "$HOME/sent"
exit "$STATUS"
"""


@pytest.fixture
def bash(home):
    for name in ("gh", "mail"):
        (home / name).write_text(STAND_IN)
        (home / name).chmod(0o700)
    for name in ("a.md", "b.md"):
        Path(name).touch()

    def run(line, status):
        (sent := home / "sent").write_text("")
        variables = {"HOME": str(home), "PATH": f"{home}:{os.defpath}", "STATUS": str(status)}
        done = subprocess.run(["bash", "-c", line], env=variables, input=b"", capture_output=True)
        calls = sent.read_text("utf-8").split("\x1e")[:-1]
        return done.returncode, [each.split("\x1f")[:-1] for each in calls]

    return run


@pytest.mark.parametrize("line", LINES)
def test_a_line_is_read_as_bash_runs_it(line, bash):
    marks, line = line[:2], line[3:].replace("⏎", "\n")
    found = [each for each in shell.commands_in(line, os.getcwd()) if catalog.kind_of(each)]
    known = [
        [each.folder.text, each.input.text if each.input else "", *each.texts[1:]]
        for each in found
        if all(word.is_literal for word in each.given)
    ]
    assert found and (len(known) == len(found) or "K" not in marks)
    assert all(each.has_status for each in found) == ("P" in marks)
    for status in (0, 1):
        ending, sent = bash(line, status)
        if not any(each.is_repeated for each in found):
            assert len(sent) <= len(found), "all that is sent is counted"
        if len(known) == len(found):
            assert [each for each in sent if each not in known] == []
        if ending == 0 and any(each.has_status for each in found):
            assert sent and status == 0, "a proof is never false"
