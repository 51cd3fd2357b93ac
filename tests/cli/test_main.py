"""What holds for every command."""

import contextlib
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest

from onceward.cli.output import plain
from tests.admin.runs import HOSTILE, answer, command

READERS = [
    ("runs",),
    ("doubts",),
    ("show", "po-42"),
    ("export", "po-42"),
    ("page", "po-42", "-o", "-"),
    ("audit",),
    ("prune", "--older-than", "0s", "--dry-run"),
]
WRITERS = [
    ("resolve", "po-42", "ship", "--not-sent", "--reason", "asked"),
    ("release", "po-42", "pay:R", "--reason", "it bounced"),
    ("prune", "--older-than", "0s", "--yes"),
    ("copy", "--to", "backup.db"),
]
PROGRAM = [sys.executable, "-m", "onceward"]


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", sorted({"keygen", "sign", *(x[0] for x in READERS + WRITERS)}))
def test_help_has_an_example_and_exit_codes(name):
    text = command(name, "--help").stdout
    assert f"Example:\n    onceward {name}" in text and "Exit codes: 0" in text and "--json" in text
    assert f"  {name} " in command("--help").stdout


def test_no_command_creates_the_store_that_it_works_on(local):
    for arguments in READERS + WRITERS:
        result = command(*arguments)
        assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
        assert "agent.db" in result.stderr and not os.listdir()


def test_no_command_creates_a_schema(postgres_url, local):
    import psycopg

    for arguments in READERS + WRITERS:
        assert command(*arguments, "-s", postgres_url).exit_code == 2
    with psycopg.connect(postgres_url) as db:
        assert db.execute("SELECT to_regnamespace('onceward')").fetchone() == (None,)


def test_readers_change_nothing(local):
    local.laptop()
    local.paid("done")
    local.proxy.close()
    before = files()
    for arguments in READERS:
        assert answer(*arguments, exit_code=int(arguments == ("doubts",)))
    assert files() == before


def test_a_password_never_appears(local, postgres_url):
    local.laptop()
    url = f"{postgres_url}{'&' if '?' in postgres_url else '?'}password=hunter2"
    misplaced = "postgresql://me:hunter2@localhost/db"
    results = [command("copy", "--to", url), command("show", "nowhere", "-s", url)]
    results += [command(*arguments, "-s", url) for arguments in READERS + WRITERS]
    assert results[0].exit_code == 0
    for arguments in (
        (misplaced,),
        ("runs", misplaced),
        ("runs", "host=localhost password=hunter2"),
        ("show", misplaced),
        ("runs", "--limit", misplaced),
        ("export", "po-42", "-o", misplaced),
        ("runs", "-s", "mysql://me:hunter2@localhost/db"),
    ):
        results.append(command(*arguments))
        assert results[-1].exit_code == 2
    results.append(command("runs", "--help", env={"ONCEWARD_STORE": misplaced}))
    assert not [result.output for result in results if "hunter2" in result.output]


def test_what_models_wrote_stays_text(local):
    with local.proxy.run(HOSTILE) as run:
        run.checkpoint(HOSTILE)
        local.echo(HOSTILE, {HOSTILE: HOSTILE})
        with run.fork_parallel(name=HOSTILE).left, pytest.raises(TimeoutError):
            local.echo(f"{HOSTILE}!", "doubt")
    for arguments in (
        ("runs",),
        ("doubts",),
        ("show", HOSTILE),
        ("show", HOSTILE, HOSTILE),
        ("show", HOSTILE[1:]),
        ("export", HOSTILE),
        ("page", HOSTILE, "-o", "-"),
        ("prune", "--older-than", "0s", "--dry-run"),
        ("resolve", HOSTILE, f"{HOSTILE}!", "--failed", HOSTILE, "--reason", HOSTILE),
        ("runs", HOSTILE),
    ):
        text = command(*arguments, color=True).output
        assert "[bold red]{{7*7}}" in text and text.replace("\n", "").isprintable(), arguments
    assert answer("show", HOSTILE)["actions"][0]["result"] == {HOSTILE: HOSTILE}


def test_plain():
    assert plain("café 注文 \\") == "café 注文 \\"
    assert (
        plain("\x1b[2J\u202e\u2066\u200b\x85\n\ud800") == r"\x1b[2J\u202e\u2066\u200b\x85\n\ud800"
    )


def test_a_narrow_encoding_and_a_closed_pipe(local):
    local.paid("注文")
    narrow = os.environ | {"PYTHONIOENCODING": "latin-1"}
    assert rb"\u6ce8\u6587" in subprocess.check_output([*PROGRAM, "runs"], env=narrow)
    reader, writer = os.pipe()
    os.close(reader)
    ended = subprocess.run([*PROGRAM, "audit"], stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (141, b"")


def test_progress_shows_on_a_terminal_only(local):
    local.paid("run")
    assert command("audit").stderr == ""
    screen, terminal = pty.openpty()
    output = subprocess.check_output(
        [*PROGRAM, "audit", "--json"], stderr=terminal, env=os.environ | {"TERM": "xterm"}
    )
    os.close(terminal)
    shown = b""
    with contextlib.suppress(OSError):
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    assert b"Auditing: 5 entries" in shown and output.startswith(b'{"runs":1,')


def test_starting_loads_no_command():
    source = (
        "import sys; from onceward.cli import main; main(['--version'], standalone_mode=False); "
        "print([name for name in ('jinja2', 'psycopg', 'onceward.admin') if name in sys.modules])"
    )
    version, loaded = subprocess.check_output([sys.executable, "-c", source], text=True).split(
        "\n", 1
    )
    assert version.startswith("onceward ") and loaded == "[]\n"


def test_no_summary_of_a_command_is_cut_short():
    assert "...\n" not in command("--help").stdout.partition("Commands:")[2]
