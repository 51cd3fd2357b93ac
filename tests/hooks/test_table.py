"""What is denied and what goes through, for both agents, by their events and transcripts."""

import subprocess
import sys
from pathlib import Path

import pytest

from onceward import Proxy
from onceward.adapters.hooks import governing, transcripts, watching
from onceward.adapters.hooks.state import Setup
from tests.hooks.stand_ins import Claude, Codex

COMMENT, REWORDED = "gh issue comment 7 -b Fixed", "gh issue comment 7 -b Mended"
ELSEWHERE = "gh issue comment 8 -b Fixed"
URL = "https://example.test/o/r/issues/7#issuecomment-5"
SEND = "mcp__chat__send_message"


def statuses(agent, store):
    with Proxy(store) as proxy, proxy.run(f"{agent.name}:{agent.session}") as run:
        return [each.status for each in run.actions()]


def test_a_success_is_not_repeated_until_the_user_speaks(agent, store, onceward):
    assert not agent.run(COMMENT, URL)
    assert not agent.run(REWORDED) and not agent.run("make test")
    agent.compact()
    assert URL in agent.told[0]
    assert f"succeeded: {URL}" in agent.run(COMMENT)
    agent.hook("UserPromptSubmit", prompt="<task-notification>It ended.</task-notification>")
    agent.hook("UserPromptSubmit", prompt="Do this subtask.", agent_id="helper")
    assert agent.run(COMMENT)
    agent.say()
    assert not agent.run(COMMENT) and len(agent.told) == 1
    assert statuses(agent, store) == ["succeeded"] * 3
    assert "all is sound" in onceward("audit", "-s", store)
    assert "gh issue comment" in onceward("show", "-s", store, f"{agent.name}:{agent.session}")
    assert store.parent.stat().st_mode & 0o077 == 0


def test_a_pending_call_is_not_doubled_and_is_no_doubt(agent, store, onceward):
    call, _ = agent.begin(COMMENT)
    assert not agent.hook("PreToolUse", **call), "the hooks may be installed twice"
    assert "has not ended yet" in agent.run(COMMENT)
    onceward("doubts", "-s", store)
    agent.end(call, status=1)
    assert "may or may not" in agent.run(COMMENT), "the first denial gave no advice to check"
    assert statuses(agent, store) == ["in_doubt"]


def test_after_a_rewind_only_the_user_can_let_its_key_be_used(agent):
    start = agent.point()
    agent.say()
    agent.run(COMMENT, URL)
    agent.rewind(start)
    agent.say()
    agent.run("ls")
    assert len(agent.told) == 1 and URL in agent.told[0]
    agent.say("Being told is not being denied.")
    assert URL in agent.run(REWORDED)
    agent.run("gh issue view 7")
    assert "before a rewind" in agent.run(COMMENT)
    assert not agent.run(ELSEWHERE)
    agent.say()
    assert not agent.run(REWORDED) and len(agent.told) == 1


def test_a_rewind_takes_back_a_denial_but_not_what_came_before_it(agent):
    agent.run(ELSEWHERE)
    start = agent.point()
    agent.run(COMMENT)
    for _ in range(2):
        agent.rewind(start)
        agent.say()
        assert agent.run(COMMENT)
    assert not agent.run(ELSEWHERE)


def test_a_fork_is_in_its_parents_run(agent):
    left, right = agent.fork(), agent.fork()
    left.say()
    left.run(COMMENT, URL)
    right.say()
    assert URL in right.run(REWORDED) and URL in right.told[0]
    assert URL in agent.run(COMMENT)
    heir = left.fork()
    heir.say()
    assert not heir.run(COMMENT) and not heir.told
    stranger = type(agent)()
    stranger.say()
    assert not stranger.run(COMMENT)


@pytest.mark.parametrize("lift", [lambda a: a.run("gh issue view 7"), lambda a: a.say()])
def test_a_doubt_needs_a_check_or_the_user_after_its_denial(agent, lift, store):
    agent.run(COMMENT, "timeout", status=1)
    lift(agent)
    assert "may or may not have taken effect" in agent.run(COMMENT)
    assert agent.run(COMMENT), "a denied call is no check"
    lift(agent)
    assert not agent.run(COMMENT)
    assert "it repeats an earlier one" in agent.run(COMMENT)
    assert statuses(agent, store) == ["in_doubt", "succeeded"]


def test_a_correction_of_a_failed_command_goes_through(agent):
    agent.run(COMMENT, "unknown flag", status=1)
    assert not agent.run(REWORDED)


def test_a_killed_agents_call_holds_up_its_key(agent, store, monkeypatch, onceward):
    with subprocess.Popen([sys.executable, "-S", "-c", "input()"], stdin=subprocess.PIPE) as owner:
        with monkeypatch.context() as patch:
            patch.setattr(governing, "_agent_process", lambda: owner.pid)
            agent.begin(COMMENT)
        assert statuses(agent, store) == ["running"]
        owner.kill()
    assert "gh issue comment" in onceward("doubts", "-s", store, status=1)
    agent.say()
    assert "may or may not" in agent.told[0]
    assert "outcome is unknown" in agent.run(REWORDED)
    agent.run("gh issue view 7")
    assert not agent.run(REWORDED)


def test_a_declined_call_leaves_no_doubt(agent, store):
    agent.decline(agent.begin(COMMENT)[0])
    agent.hook("Stop")
    assert statuses(agent, store) == ["unsent"]
    assert not agent.run(COMMENT)
    assert statuses(agent, store) == ["succeeded"]


@pytest.mark.parametrize("then", ["UserPromptSubmit", "SessionEnd", "Interrupt"])
def test_no_at_the_prompt_leaves_no_doubt_although_no_hook_follows_it(agent, store, then):
    agent.refuse(agent.begin(COMMENT)[0])
    agent.hook(then, prompt="Go ahead now.")
    assert statuses(agent, store) == ["unsent"]
    assert not agent.run(COMMENT) and not agent.told


def test_the_sdk_learns_of_a_no_that_no_hook_ever_follows(store, monkeypatch):
    monkeypatch.setattr(watching, "PAUSE_SECONDS", 0.01)
    agent = Claude()
    call, _ = agent.begin(COMMENT)
    with Proxy(store) as proxy:
        watcher = watching.watch(agent.event("PreToolUse", **call), agent.setup, proxy)
        agent.refuse(call)
        watcher.join()
    assert statuses(agent, store) == ["unsent"]


def test_a_call_that_the_user_stopped_while_it_ran_is_in_doubt():
    agent = Claude()
    agent.result(agent.begin(COMMENT)[0], "Stopped.", True, toolDenialKind="user-rejected")
    agent.say()
    assert "may or may not" in agent.run(COMMENT)


@pytest.mark.parametrize(("seconds", "status"), [(0, "unsent"), (2, "in_doubt")])
def test_codex_cancels_an_mcp_call_before_or_while_it_runs(store, seconds, status):
    agent = Codex()
    call, _ = agent.begin(SEND, text="Hello.")
    item = {"type": "McpToolCall", "id": call["tool_use_id"], "status": "failed"}
    item |= {"error": {"message": "user cancelled"}, "duration": {"secs": seconds, "nanos": 0}}
    agent.add("event_msg", type="item_completed", item=item)
    agent.hook("Stop")
    assert statuses(agent, store) == [status]


def test_reading_is_a_check_and_writing_is_not():
    agent = Claude()
    agent.run(COMMENT, status=1)
    for tool in ("Edit", "Read"):
        assert agent.run(COMMENT)
        agent.hook("PostToolBatch", tool_calls=[{"tool_name": tool, "tool_use_id": tool}])
    assert not agent.run(COMMENT)


@pytest.mark.parametrize("line", [{"turnOrigin": "scheduled"}, {"origin": {"kind": "peer"}}])
def test_a_prompt_of_the_agents_own_begins_no_user_turn(line):
    agent = Claude()
    agent.run(COMMENT)
    agent.say(**line)
    agent.say(**line)
    assert agent.run(COMMENT)
    agent.hook("UserPromptSubmit", prompt="Typed while it works.", prompt_id=agent.prompt)
    assert not agent.run(COMMENT)
    agent.say("Once more, when CI is done.")
    agent.say(**line)
    assert not agent.run(COMMENT) and agent.run(COMMENT)


def test_a_fork_holds_what_came_before_a_compaction(agent, onceward):
    start = agent.point()
    agent.run(ELSEWHERE)
    agent.rewind(start)
    agent.say()
    agent.run(COMMENT)
    agent.compact()
    fork = agent.fork()
    fork.say()
    fork.compact()
    agent.run(later := "gh issue comment 9 -b Fixed")
    heir = fork.fork()
    heir.say()
    assert not heir.run(COMMENT)
    assert "before a rewind" in heir.run(ELSEWHERE) and "before a rewind" in heir.run(later)
    assert "Repeats: 0." in onceward("hooks", "scan")


@pytest.mark.parametrize("order", [1, -1])
def test_forks_from_either_side_of_a_compaction_are_one_run(agent, order):
    forks = [agent.fork()]
    agent.compact()
    first, second = [*forks, agent.fork()][::order]
    first.say()
    assert not first.run(COMMENT)
    second.say()
    assert "in another fork" in second.run(COMMENT) and "in another fork" in agent.run(COMMENT)


def test_a_fork_of_a_summary_is_told_once(agent):
    agent.run(COMMENT, URL)
    agent.write_compaction()
    fork = agent.fork()
    fork.say()
    fork.say()
    assert len(fork.told) == 1 and URL in fork.told[0]


def test_an_answer_after_a_denial_lifts_it_but_begins_no_turn(agent):
    agent.fork().run(COMMENT)
    agent.answer("Yes")
    assert agent.run(COMMENT)
    agent.answer()
    assert agent.run(COMMENT), "nobody answered"
    agent.answer("Yes")
    assert not agent.run(COMMENT) and agent.run(COMMENT)
    agent.answer("Yes")
    assert agent.run(COMMENT)


def test_a_workflows_agent_is_followed(onceward):
    agent = Claude()
    agent.say()
    onceward("hooks", "install", "claude")
    agent.subtask, agent.subtasks = "helper", "subagents/workflows/wf_1"
    agent.write({"type": "started"}, agent.path.with_suffix("") / agent.subtasks / "journal.jsonl")
    assert not agent.run(COMMENT) and agent.run(COMMENT)
    assert "problem" not in onceward("hooks", "status")
    assert "Could not follow" not in onceward("hooks", "scan")


def test_unknown_words_equal_a_doubt_but_never_a_success(agent):
    line = 'gh issue comment 7 -b "$(date)"'
    assert not agent.run(line) and not agent.run(line, status=1)
    assert agent.run(line)


def test_a_denied_line_sends_none_of_its_effects(agent):
    agent.run(COMMENT)
    assert "other parts were not run" in agent.run(f"{ELSEWHERE} && {COMMENT}")
    assert not agent.run(ELSEWHERE)


def test_mcp_tools(agent):
    assert not agent.run(SEND, "sent as m-1", channel="ops", text="Hello.")
    assert "succeeded: sent as m-1" in agent.run(SEND, channel="ops", text="Hello.")
    assert not agent.run(SEND, "timeout", status=1, channel="ops", text="Bye.")
    assert "may or may not" in agent.run(SEND, channel="ops", text="Bye.")


def test_a_subtask_shares_its_turn_and_is_dropped_with_it(agent):
    start = agent.point()
    agent.run("echo stands for the call that starts the subtask")
    agent.subtask = "helper"
    assert not agent.run(COMMENT, URL)
    agent.subtask = None
    assert URL in agent.run(COMMENT)
    agent.say()
    assert not agent.told
    agent.rewind(start)
    agent.say()
    assert "before a rewind" in agent.run(COMMENT)


def test_a_stray_line_in_claudes_tree_is_no_rewind():
    agent = Claude()
    agent.say()
    start = agent.point()
    agent.run(COMMENT)
    end = agent.point()
    agent.add("progress", parentUuid=start)
    agent.rewind(end)
    agent.run("ls")
    agent.say()
    assert not agent.run(COMMENT) and not agent.told


def test_codex_runs_a_command_in_a_folder_that_only_its_transcript_shows(home):
    agent = Codex()
    assert not agent.run(COMMENT)
    agent.workdir = str(home)
    assert not agent.run(COMMENT) and agent.run(COMMENT)


def test_a_transcript_that_cannot_be_followed_leaves_no_dead_end(agent, onceward):
    onceward("hooks", "install", agent.name)
    agent.write = lambda *_: None
    with agent.path.open("a") as file:
        file.write('not JSON\n[]\n{"type": "new", "uuid": 1, "message": 2, "payload": 3}\n{"cut')
    assert not agent.run(COMMENT, URL) and agent.run(COMMENT)
    agent.say()
    assert not agent.run(COMMENT, URL)
    assert "not found in the transcript" in onceward("hooks", "status", status=1)


def test_only_what_is_new_in_a_transcript_is_read(agent, monkeypatch):
    for _ in range(200):
        agent.write({"type": "filler"})
    agent.run(COMMENT)
    read, parse = [], transcripts.items_of
    monkeypatch.setattr(transcripts, "items_of", lambda *given: read.append(0) or parse(*given))
    assert agent.run(COMMENT)
    assert 0 < len(read) < 12


@pytest.mark.parametrize("approval", ["false", "true"])
def test_secrets_are_neither_stored_nor_quoted(agent, store, rules_file, approval):
    tables = ['commands."POST slack"', "commands.notify", f"tools.{SEND}"]
    rules_file.write_text("".join(f"[{each}]\napproval = {approval}\n" for each in tables))
    said = []
    for _ in range(2):
        for line in (
            "curl -v -d hi -H 'X-Api-Key: hunter2' https://hooks.slack.com/services/T0/hunter2",
            "curl -f -u me:hunter2 -d token=hunter2 https://me:hunter2@slack.com/api/chat.postMessage",
            "API_TOKEN=hunter2 notify --password hunter2 --api-key=hunter2",
        ):
            said.append(agent.run(line, "> X-Api-Key: hunter2\nusing hunter2\nok"))
        said.append(agent.run(SEND, "sent with hunter2", channel="ops", auth_token="hunter2"))
    assert all(said[4:]) and "hunter2" not in "".join(said)
    files = [each for each in store.parent.rglob("*") if each.is_file()]
    assert store in files and [each for each in files if b"hunter2" in each.read_bytes()] == []


def test_a_broken_store_blocks_governed_calls_only(agent, store):
    store.parent.mkdir(parents=True)
    store.write_text("This is no database. " * 50)
    assert str(store) in agent.run(COMMENT)
    assert not agent.run("make test") and not agent.run("grep 'gh pr create' README.md")
    agent.setup.trial = True
    assert not agent.run(COMMENT)


def test_a_trial_denies_nothing_and_records_all(agent, store, onceward):
    onceward("hooks", "install", agent.name, "--trial")
    agent.setup.trial = True
    assert not agent.run(COMMENT) and not agent.run(COMMENT)
    agent.compact()
    assert statuses(agent, store) == ["succeeded"] * 2 and not agent.told
    said = onceward("hooks", "status", status=int(agent.name == "codex"))
    assert said.count("would have denied gh issue comment") == 1
    agent.setup.trial = False
    assert agent.run(COMMENT)


def test_scan_finds_what_the_user_cannot_have_asked_for(agent, home, onceward):
    agent.hook = lambda *_, **__: ""
    agent.run(COMMENT)
    agent.say("Once more.")
    agent.run(COMMENT)
    agent.decline(agent.begin(COMMENT)[0])
    agent.fork().say()
    assert "Calls with an effect: 2. Repeats: 0." in onceward("hooks", "scan")
    agent.compact()
    agent.run(COMMENT)
    start = agent.point()
    agent.run(ELSEWHERE, status=1)
    agent.run(ELSEWHERE)
    agent.rewind(start)
    agent.say()
    agent.run(ELSEWHERE)
    Path(str(agent.path).replace(".jsonl", "x.jsonl")).write_text("Another format.\n")
    before = {each: each.stat().st_mtime_ns for each in home.rglob("*")}
    said = onceward("hooks", "scan", status=1)
    assert "7) went out again after a compaction" in said
    assert "8) may have gone out again after a call whose outcome was unknown" in said
    assert "8) went out again after a rewind" in said
    assert "Repeats: 3." in said and "Could not follow" in said
    assert {each: each.stat().st_mtime_ns for each in home.rglob("*")} == before


def test_a_nested_secret_is_not_in_a_receipt(agent):
    headers = {"Authorization": "Token hunter2"}
    agent.run(SEND, 'as hunter2: {"Authorization": "Key hunter3"}', headers=headers)
    denial = agent.run(SEND, headers=headers)
    assert "succeeded" in denial and "hunter" not in denial


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("first", "second", "sent"),
    [
        ("", "approval = true", 0),
        ("trial", "", 1),
        ("trial", '[[policy]]\nat_most = 1\nof = ["gh issue comment"]', 1),
        ('key = "target"\nshared = true', 'key = "target"\nshared = true', 1),
    ],
)
def test_a_call_must_pass_both_of_two_installations(agent, order, first, second, sent):
    setups, hook = [], agent.hook
    for name, text in (("a.toml", first), ("b.toml", second)):
        Path(name).write_text('[commands."gh issue comment"]\n' + text.removeprefix("trial"))
        setups.append(Setup(agent.name, None, name, text == "trial"))

    def both(kind, **fields):
        said = ""
        for agent.setup in setups[::order]:
            said += hook(kind, **fields)
        return said

    agent.hook = both
    for line in (COMMENT, REWORDED if "policy" in second else COMMENT):
        agent.run(line, URL)
    assert len(agent.sent) == sent
