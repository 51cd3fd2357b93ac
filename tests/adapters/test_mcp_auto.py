"""The form with no file: ordinary work goes through, and only retries are held back."""

import asyncio
import contextlib
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from onceward.adapters._shared.wording import REPLAY_NOTE
from onceward.adapters.mcp.cli import main
from tests.adapters.mcp_rig import until
from tests.adapters.mcp_wire import IDEMPOTENT, kind, over_stdio, puppet, said, talking, tool

HINTS = "trust_hints = true\n"
NO_WINDOW = 'tools.act = { repeat = "auto", on_error = "answer", within = 0 }'
NO_SUCH_FILE = '"result": {"content": [{"type": "text", "text": "No such file"}], "isError": true}'


@pytest.fixture
def command(rig):
    return puppet(rig.folder, tool("write", **IDEMPOTENT))


async def kinds(client, *calls):
    return [kind(await client.call(name, n=n)) for name, n in calls]


async def test_an_equal_call_is_a_double_only_until_something_else_succeeds(rig, command):
    async with talking(rig, HINTS, command=command) as client:
        assert await kinds(client, ("act", 1), ("act", 1)) == ["sent", "replayed"]
        await client.about()
        assert await kinds(client, ("act", 1)) == ["replayed"]
        calls = [("act", 2), ("act", 1), ("write", 1), ("write", 1), ("act", 1), ("unlisted", 1)]
        assert await kinds(client, *calls) == ["sent"] * 6
        with rig.holding():
            together = asyncio.gather(*(client.call("act", n=n) for n in (3, 4, 5, 5)))
            await until(lambda: len(rig.effects()) == 10)
            await asyncio.sleep(0.1)
        assert sorted(map(kind, await together)) == ["replayed", "sent", "sent", "sent"]


async def test_a_once_only_replay_names_the_later_call(rig, command):
    async with talking(rig, command=command) as client:
        answers = [await client.call("act", text=each) for each in ("v1", "v2", "v1")]
    assert "not run" in said(answers[-1]) and "act(text='v2')" in said(answers[-1])


async def test_an_error_is_an_answer_and_locks_nothing(rig, command):
    refusal = '"error": {"code": -32602, "message": "Bad path", "data": [1]}'
    async with talking(rig, HINTS, command=command) as client:
        for _ in range(2):
            answer = await client.call("act", reply=NO_SUCH_FILE)
            assert (said(answer), answer["isError"], kind(answer)) == ("No such file", True, "sent")
            error = (await client.call("act", reply=refusal))["error"]
            assert error == {"code": -32602, "message": "Bad path", "data": [1]}
        assert said(await client.call("act")) == "receipt 5"


async def test_the_upstream_judges_arguments_and_gets_them_as_they_were_written(rig):
    counted = tool("count", inputSchema={"properties": {"n": {"type": "integer"}}})
    async with talking(rig, HINTS, command=puppet(rig.folder, counted)) as client:
        calls = [("count", "1"), ("count", 1), ("count", "many")]
        assert await kinds(client, *calls) == ["sent", "replayed", "sent"]
    assert rig.effects() == [["count", {"n": "1"}], ["count", {"n": "many"}]]


async def hang_up(rig, client, **arguments):
    """Drop the connection of a call that has reached the upstream, with no cancellation."""
    before = len(rig.effects())
    calling = asyncio.create_task(client.call("act", **arguments))
    await until(lambda: len(rig.effects()) > before)
    calling.cancel()
    await asyncio.sleep(0.2)


async def test_a_lost_reply_is_kept_past_the_window_and_across_a_restart(rig, command):
    async with talking(rig, NO_WINDOW, command=command) as client:
        assert await kinds(client, ("act", 1), ("act", 1)) == ["sent", "sent"]
        with rig.holding():
            await hang_up(rig, client, n=2)
    async with talking(rig, NO_WINDOW, command=command) as client:
        assert await kinds(client, ("act", 2), ("act", 2), ("act", 1)) == [
            "replayed",
            "sent",
            "sent",
        ]


async def test_a_rewording_of_a_lost_call_is_refused_once_with_its_receipt(rig, command):
    async with talking(rig, HINTS, command=command) as client:
        with rig.holding():
            await hang_up(rig, client, text="Hello")
            assert kind(await client.call("act", text="Hello!")) == "denied"
        while await rig.statuses() != ["succeeded"]:
            await asyncio.sleep(0.01)
        refusal = await client.call("act", text="Hello!")
        assert kind(refusal) == "denied" and "send it again" in said(refusal)
        assert "act(text='Hello') returned 'receipt 1'" in said(refusal)
        assert said(await client.call("act", text="Hello!")) == "receipt 2"


async def test_retries_that_are_given_up_do_not_undo_the_one_that_is_answered(rig, command):
    async with talking(rig, HINTS, command=command) as client:
        for n in range(3):
            with rig.holding():
                await hang_up(rig, client, n=n)
                impatient, patient = (asyncio.create_task(client.call("act", n=n)) for _ in "12")
                await asyncio.sleep(0.1)
                impatient.cancel()
                await asyncio.sleep(0.1)
            assert kind(await patient) == "replayed"
        assert said(await client.call("act")) == "receipt 4"


async def test_a_lost_error_is_given_once(rig, command):
    async with talking(rig, HINTS, command=command) as client:
        with rig.holding():
            await hang_up(rig, client, reply=NO_SUCH_FILE)
        answers = [await client.call("act", reply=NO_SUCH_FILE) for _ in range(2)]
    assert list(map(kind, answers)) == ["replayed", "sent"]
    assert REPLAY_NOTE not in said(answers[0])


async def test_a_doubt_holds_its_own_request_until_it_is_resolved(rig, command):
    async with talking(rig, HINTS, command=command, upstream="timeout = 0.3") as client:
        with rig.holding():
            assert kind(await client.call("act", n=1)) == "in_doubt"
        again = await client.call("act", n=1)
        assert kind(again) == "in_doubt" and "act(n=1) may or may not" in said(again)
        await rig.resolve("It went out")
        assert said(await client.call("act", n=1)).startswith("It went out")
    assert len(rig.effects()) == 1


async def test_an_undoing_frees_a_key_inside_an_argument(rig, command):
    settings = """
        tools.act = { key = "trip.id", ignore = "trip.nonce", undone_by = "write" }
        tools.write.key = "trip.id"
    """
    async with talking(rig, settings, command=command) as client:
        calls = enumerate(["act", "act", "write", "act"])
        answers = [await client.call(name, trip={"id": 7, "nonce": n}) for n, name in calls]
    assert list(map(kind, answers)) == ["sent", "replayed", "sent", "sent"]


async def test_one_command_with_two_environments_is_two_servers(rig, command):
    for account in ("ann", "bob"):
        env = os.environ | {"SHOP_ACCOUNT": account}
        async with over_stdio("--store", rig.store, "--", *command, env=env) as client:
            assert (await client.about())["env"]["SHOP_ACCOUNT"] == account
            assert kind(await client.call("act")) == "sent"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give one TOML file, or --store"),
        (["--", "npx", "server"], "give one TOML file, or --store"),
        (["--store", "r.db"], "either -- COMMAND or --url"),
        (["--store", "r.db", "g.toml"], "names its own store"),
        (["--store", "r.db", "--url", "ftp://a"], "--url: expected an http"),
        (["--store", "r.db", "--listen", "70000", "--", "a"], "--listen: a port is"),
        (["--store", "r.db", "--timeout", "0", "--", "a"], "--timeout: expected a number"),
        (["g.toml", "--timeout", "5"], "give one TOML file, or --store"),
    ],
)
def test_a_wrong_command_line_is_explained(arguments, cause):
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 2 and cause in result.stderr


class Workplace:
    """A repository whose commits wait in a hook while the file `hold` exists."""

    def __init__(self, folder):
        self.repository, self.hold, self.held = (folder / n for n in ("site", "hold", "held"))
        self.repository.mkdir(parents=True)
        self.git("init", "--initial-branch", "main")
        self.git("config", "user.name", "Test")
        self.git("config", "user.email", "test@example.invalid")
        self.git("commit", "--allow-empty", "--no-gpg-sign", "-m", "Begin")
        hook = self.repository / ".git/hooks/post-commit"
        hook.parent.mkdir(exist_ok=True)
        hook.write_text(
            f"#!/bin/sh\nwhile [ -e '{self.hold}' ]; do touch '{self.held}'; sleep 0.02; done"
        )
        hook.chmod(0o755)

    def git(self, *words):
        command = ["git", "-C", str(self.repository), *words]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def edit(self, text):
        (self.repository / "notes").write_text(text)

    def stage(self, text):
        self.edit(text)
        self.git("add", "notes")

    def state(self):
        history = self.git("log", "--all", "--format=%s %T %D").splitlines()
        return sorted(history), self.git("status", "--short", "--branch")

    async def use(self, client, name, **arguments):
        return await client.call(f"git_{name}", repo_path=str(self.repository), **arguments)

    @contextlib.asynccontextmanager
    async def committing(self, client, message):
        """Inside the block, the commit is made and its reply has not come."""
        self.hold.touch()
        try:
            number = await client.begin(
                "git_commit", repo_path=str(self.repository), message=message
            )
            await until(self.held.exists)
            yield number
        finally:
            self.hold.unlink()
            await asyncio.sleep(0.1)
            self.held.unlink(missing_ok=True)

    async def days_work(self, client):
        """Whether each call was an error, and whether each look showed the edited file."""
        seen = []

        async def do(name, **arguments):
            result = await self.use(client, name, **arguments)
            seen.append((name, bool(result.get("isError")), "notes" in said(result)))

        await do("checkout", branch_name="draft")
        await do("create_branch", branch_name="draft")
        for text in ("v1", "v2", "v1"):
            await do("checkout", branch_name="draft")
            await do("status")
            self.edit(text)
            await do("status")
            await do("add", files=["notes"])
            await do("reset")
            await do("add", files=["notes"])
            await do("commit", message="Edit")
            await do("checkout", branch_name="main")
        await do("add", files=["notes"])
        self.edit("on main")
        await do("add", files=["notes"])
        await do("commit", message="Edit")
        return seen


async def test_a_days_work_on_a_published_server(rig):
    server = [sys.executable, "-m", "mcp_server_git"]
    bare, site = Workplace(rig.folder / "bare"), Workplace(rig.folder / "governed")
    async with over_stdio(program=server) as client:
        seen = await bare.days_work(client)
        for message in ("Slow", "Killed", "Next"):
            bare.stage(message)
            await bare.use(client, "commit", message=message)
    assert sum(is_error for _, is_error, _ in seen) == 2

    async with over_stdio("--store", rig.store, "--", *server) as client:
        assert await site.days_work(client) == seen
        site.stage("Slow")
        async with site.committing(client, "Slow") as number:
            await client.tell(method="notifications/cancelled", params={"requestId": number})
        site.stage("Killed")  # A second commit would now have something to take.
        assert kind(await site.use(client, "commit", message="Slow")) == "replayed"
        async with site.committing(client, "Killed"):
            client.process.kill()
    site.stage("Next")
    async with over_stdio("--store", rig.store, "--", *server) as client:
        assert kind(await site.use(client, "commit", message="Killed")) == "in_doubt"
        assert kind(await site.use(client, "commit", message="Next")) == "sent"
    assert site.state() == bare.state()
