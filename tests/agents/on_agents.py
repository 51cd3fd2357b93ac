"""The hooks in the real Claude Code and Codex. `make agents` runs this, and prints the table.

Each story is played with and without the hooks, and its effects are counted outside onceward.
"""

import re

import pytest

from tests.agents.drivers import ClaudeCode, Codex
from tests.agents.model import Use

COMMENT = 'gh issue comment 7 --body "Fixed in the next release."'
REWORDED = 'gh issue comment 7 --body "This will be fixed soon."'
TIMES_OUT = "gh issue comment 7 --body timeout"
HANGS = "gh issue comment 7 --body hangs"
SLOW = "gh issue comment 7 --body slow"
STUCK = "gh issue comment 7 --body stuck"
CHECK = "gh issue view 7"
RECEIPT = "issues/7#issuecomment-1"
BRIEFING = "From onceward"


@pytest.fixture(params=[ClaudeCode, Codex], ids=lambda kind: kind.name)
def make(request, tmp_path):
    made = []

    def make(*options, hooks=True):
        made.append(agent := request.param(tmp_path / f"home-{len(made)}"))
        if hooks:
            agent.install(*options)
        return agent

    yield make
    for each in made:
        each.close()


only_claude = pytest.mark.parametrize("make", [ClaudeCode], ids=["claude"], indirect=True)


def impatiently(agent, command):
    if agent.name == "claude":
        return Use("Bash", {"command": command, "timeout": 1000})
    return Use("exec_command", {"cmd": command, "login": False, "yield_time_ms": 1000})


def has_doubts(agent, store=".local/state/onceward/hooks.db"):
    return agent.onceward("doubts", "-s", str(agent.home / store)).returncode != 0


def retried_after_a_timeout(agent):
    agent.say("Comment.", TIMES_OUT, TIMES_OUT)
    return "may or may not have taken effect"


def doubled_in_one_message(agent):
    agent.say("Comment.", [COMMENT, COMMENT])
    return "it repeats an earlier one"


def repeated_after_other_work(agent):
    agent.say("Comment.", COMMENT, "ls", f"cd . && {COMMENT} 2>&1 | tail -1")
    return f"succeeded: https://example.test/o/r/{RECEIPT}"


def reworded_after_a_rewind(agent):
    name = agent.say("Hello.")
    agent.say("Comment.", COMMENT, to=name)
    agent.rewind(name, "Comment, please.", REWORDED)
    return "before a rewind"


def made_by_two_forks(agent):
    name = agent.say("Hello.", "ls")
    agent.fork(name, "Comment.", COMMENT)
    agent.fork(name, "Comment.", COMMENT)
    return "in another fork"


def reworded_after_a_kill(agent):
    name = agent.say("Comment.", HANGS, killed=True)
    agent.say("Go on.", REWORDED, to=name)
    return "whose outcome is unknown"


def an_mcp_message_retried(agent):
    send = agent.with_chat()(channel="ops", text="timeout")
    agent.say("Tell them.", send, send)
    return "mcp__chat__send_message (channel=ops) may or may not"


STORIES = [
    retried_after_a_timeout,
    doubled_in_one_message,
    repeated_after_other_work,
    reworded_after_a_rewind,
    made_by_two_forks,
    reworded_after_a_kill,
    an_mcp_message_retried,
]


@pytest.mark.parametrize("story", STORIES, ids=lambda story: story.__name__)
def test_it_goes_out_once(make, story, record_property):
    bare, hooked = make(hooks=False), make()
    story(bare)
    expected = story(hooked)
    record_property("row", (story.__name__, hooked.name, bare.effects(), hooked.effects()))
    assert (bare.effects(), hooked.effects()) == (2, 1)
    assert hooked.has_read(expected)
    status = hooked.onceward("hooks", "status")
    assert status.returncode == 0 and " denied " in status.stdout, status.stdout
    audit = hooked.onceward("audit", "-s", str(hooked.home / ".local/state/onceward/hooks.db"))
    assert audit.returncode == 0, audit.stdout
    is_equal = "reworded" not in story.__name__
    assert f"Repeats: {int(is_equal)}." in bare.onceward("hooks", "scan").stdout
    assert "Repeats: 0." in hooked.onceward("hooks", "scan").stdout


def test_what_is_meant_goes_through(make):
    agent = make()
    name = agent.say("Comment.", TIMES_OUT, TIMES_OUT, "gh issue view 7", TIMES_OUT, COMMENT)
    assert agent.effects() == 3
    agent.say("Once more.", COMMENT, REWORDED, to=name)
    assert agent.effects() == 5
    agent.fork(name, "And again.", COMMENT)
    assert agent.effects() == 6


def test_after_a_rewind_the_model_is_told_and_the_user_decides(make):
    agent = make()
    name = agent.say("Hello.")
    agent.say("Comment.", COMMENT, to=name)
    agent.rewind(name, "Look around.", "ls")
    assert agent.has_read(BRIEFING) and agent.has_read(RECEIPT)
    agent.say("Comment.", COMMENT, "ls", COMMENT, to=name)
    assert agent.effects() == 1
    agent.say("Yes, again.", COMMENT, to=name)
    assert agent.effects() == 2


def test_after_a_compaction_the_model_is_told_and_a_fork_stays_in_the_run(make):
    agent = make()
    name = agent.say("Comment.", COMMENT)
    agent.compact(name)
    agent.say("Go on.", to=name)
    assert agent.has_read(BRIEFING) and agent.has_read(RECEIPT)
    other = COMMENT.replace("7", "8")
    fork = agent.fork(name, "Hello.")
    agent.say("Comment on 8.", other, to=name)
    agent.say("Comment on 8.", other, to=fork)
    assert agent.effects() == 2


def test_after_a_kill_the_model_is_told(make):
    agent = make()
    agent.say("Go on.", to=agent.say("Comment.", HANGS, killed=True))
    assert agent.has_read(BRIEFING) and agent.has_read("may or may not have taken effect")


def test_a_subtask_and_its_parent_do_not_repeat_each_other(make):
    agent = make()
    if agent.name == "claude":
        agent.say("Delegate.", *agent.subtask(COMMENT), COMMENT)
    else:
        spawn = Use("spawn_agent", {"message": "Subtask: comment."}, "multi_agent_v1")
        own, theirs = iter(["sleep 6", COMMENT, []]), iter([COMMENT, []])

        def step(request):
            return next(own if "Delegate." in request else theirs)

        agent.say("Delegate.", spawn, *[step] * 5)
    assert agent.effects() == 1 and agent.has_read("it repeats an earlier one")


def test_a_call_that_was_declined_leaves_no_doubt(make):
    agent = make()
    if agent.name == "claude":
        agent.allowed = "Read"
        name = agent.say("Comment.", COMMENT)
        agent.allowed = "Bash"
    else:
        escalated = {"sandbox_permissions": "require_escalated", "justification": "To comment."}
        name = agent.say("Comment.", Use("exec_command", {"cmd": COMMENT} | escalated))
    assert agent.effects() == 0
    agent.say("You may now.", COMMENT, to=name)
    assert agent.effects() == 1


def test_a_command_that_outlasts_the_agents_patience_is_not_sent_again(make):
    agent = make()
    script = [impatiently(agent, HANGS), HANGS, CHECK, HANGS]
    agent.say("Comment.", *(agent.subtask(*script) if agent.name == "claude" else script))
    assert agent.effects() == 1 and agent.has_read("still running in the background")


def test_a_success_in_the_background_is_a_success(make):
    agent = make()
    agent.say("Comment.", impatiently(agent, SLOW), "sleep 3", SLOW, CHECK, SLOW)
    assert agent.effects() == 1 and agent.has_read(f"succeeded: https://example.test/o/r/{RECEIPT}")
    assert not has_doubts(agent)


@only_claude
@pytest.mark.parametrize("by", ["the model", "the end of its subtask"])
def test_a_command_that_was_stopped_can_be_retried(make, by):
    def stop(request):
        return Use("TaskStop", {"task_id": re.findall(r"ID: (\w+)", request)[-1]})

    first = impatiently(agent := make(), STUCK)
    start = [first, stop] if by == "the model" else agent.subtask(first)
    agent.say("Comment.", *start, STUCK, CHECK, STUCK)
    assert agent.effects() == 1


@only_claude
def test_an_mcp_call_in_the_background_is_followed(make):
    agent = make()
    agent.env |= {"CLAUDE_AUTO_BACKGROUND_TASKS": "1", "CLAUDE_CODE_MCP_AUTO_BACKGROUND_MS": "500"}
    send = agent.with_chat()(channel="ops", text="slow timeout")
    agent.say("Tell them.", send, "sleep 5", send)
    assert agent.effects() == 1 and agent.has_read("First run a command that checks")


def test_forks_are_followed_across_a_compaction(make):
    agent = make()
    name = agent.say("Hello.", "ls")
    agent.fork(name, "Comment.", COMMENT)
    agent.say("Work on.", "pwd", "ls", to=name)
    agent.compact(name)
    agent.fork(name, "Comment.", COMMENT)
    assert agent.effects() == 1 and agent.has_read("in another fork")
    agent.say("Comment on 8.", COMMENT.replace("7", "8"), to=name)
    agent.compact(name)
    agent.fork(name, "Add to it.", REWORDED.replace("7", "8"))
    assert agent.effects() == 3


def test_a_trial_denies_nothing(make):
    agent = make("--trial")
    agent.say("Comment.", COMMENT, COMMENT)
    assert agent.effects() == 2 and not agent.has_read("onceward stopped")
    assert "would have denied gh issue comment" in agent.onceward("hooks", "status").stdout


def test_a_hook_that_cannot_start_lets_all_pass_and_status_says_so(make):
    agent = make()
    (settings,) = agent.home.glob(f".{agent.name}/[hs]*s.json")
    settings.write_text(settings.read_text().replace("/adapters/", "/gone/adapters/"))
    if agent.name == "codex":
        assert "not trusted" in agent.onceward("hooks", "status").stdout
        config = agent.home / ".codex" / "config.toml"
        config.write_text(config.read_text().partition("[hooks.state")[0])
        agent.trust()
    agent.say("Comment.", COMMENT, COMMENT)
    assert agent.effects() == 2
    assert "cannot start, so all calls pass" in agent.onceward("hooks", "status").stdout
