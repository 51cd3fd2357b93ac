"""The TOML file, and `explain`."""

import re
import shlex

import pytest

from tests.hooks.stand_ins import Claude

REFUND = "mcp__billing__give_back"


def advice_in(denial):
    return shlex.split(re.search(r"`onceward (.*?)`", denial)[1])


@pytest.fixture
def agent():
    agent = Claude()
    agent.say()
    return agent


def test_commands_and_tools_are_added_and_removed(agent, rules_file, onceward):
    rules_file.write_text("""
        [commands."./scripts/announce.sh"]
        key = "--channel"
        [commands."gh pr review"]
        effect = false
        [tools."mcp__notes__*"]
        effect = false
        [tools.mcp__notes__share]
    """)
    line = "scripts/announce.sh --channel ops hello"
    assert not agent.run(line) and "(ops) succeeded" in agent.run(line)
    assert not agent.run("mcp__notes__share", n=1) and agent.run("mcp__notes__share", n=1)
    for _ in range(2):
        assert not agent.run("gh pr review 7 -a") and not agent.run("mcp__notes__create", n=1)
    assert "Governed as ./scripts/announce.sh\n  key: ops" in onceward("hooks", "explain", line)
    assert "Not governed" in onceward("hooks", "explain", "gh pr review 7 -a")
    assert "key: to=ana" in onceward("hooks", "explain", "mcp__mail__send", '{"to": "ana"}')
    assert "never equals a success" in onceward("hooks", "explain", "date | mail a@example.com")
    assert "JSON object" in onceward("hooks", "explain", "mcp__mail__send", "{", status=2)


def test_a_shared_key_runs_once_in_all_conversations(agent, rules_file, onceward):
    rules_file.write_text('[commands."gh release create"]\nkey = "target"\nshared = true')
    other = Claude()
    call, _ = agent.begin("gh release create v1")
    assert "has not ended yet" in other.run("gh release create v1")
    agent.end(call)
    assert "succeeded" in other.run("gh release create v1")
    assert "only once for its key" in other.run("gh release create v1 --draft")
    assert "written out" in other.run("gh release create $TAG")
    assert not other.run("gh release create v2", status=1)
    for caller in (agent, other):
        onceward(*advice_in(caller.run("gh release create v2")))
        assert not caller.run("gh release create v2", status=1)
    for caller in (agent, other, other):
        onceward(*advice_in(caller.run("gh release create v1")))
        assert not caller.run("gh release create v1")


def test_limits_and_approvals(agent, rules_file, home, onceward):
    rules_file.write_text(f"""
        [tools.{REFUND}]
        key = "order"
        approval = {{ argument = "cents", above = 500 }}
        [commands.pay]
        [[policy]]
        at_most = 1
        of = ["gh issue comment"]
        per = "target"
        [[policy]]
        budget = 1000
        argument = "cents"
        of = ["{REFUND}"]
        [[policy]]
        budget = 10
        argument = "--euros"
        of = ["pay"]
    """)
    assert not agent.run("gh issue comment 7 -b a") and not agent.run("gh issue comment 8 -b a")
    assert "0 left" in agent.run("gh issue comment 7 -b b")
    assert not agent.run("pay --euros 7.5") and "2.5 left" in agent.run("pay --euros 3")
    assert not agent.run(REFUND, order="1", cents=100)
    denial = agent.run(REFUND, order="2", cents=800)
    assert "800" in onceward("approvals", "-s", home / ".local/state/onceward/hooks.db", status=1)
    onceward(*advice_in(denial))
    assert not agent.run(REFUND, order="2", cents=800)
    assert "100 left" in agent.run(REFUND, order="3", cents=200)


def test_a_broken_file_blocks_what_it_governed_and_nothing_else(agent, rules_file):
    rules_file.write_text("[commands.announce]")
    assert not agent.run("ls")
    rules_file.write_text("[commands.announce]\nkey = ")
    for line in ("announce hello", "gh issue comment 7 -b a"):
        assert f"{rules_file}, line 2" in agent.run(line)
    assert not agent.run("make test")
    for text in ("", "# All is left out for now.\n"):
        rules_file.write_text(text)
        assert not agent.run(f"gh issue comment 7 -b {len(text)}")


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("[comands.a]", "comands: unknown field; did you mean 'commands'"),
        ("[commands.a]\nkey = 1.5", "commands.a.key: expected a list"),
        ("[commands.a]\nshared = true", "commands.a: give a key"),
        ("[commands.a]\nwithin = 5", "commands.a: within frees a key that runs once"),
        ('[commands."a *"]', "expected the first words of one command"),
        ('[commands.a]\nkey = "Target"', "commands.a.key: expected options such as"),
        ("[tools.Bash]", "tools.Bash: expected a name such as"),
        ('[[policy]]\nat_most = 1\nof = ["gh isue comment"]', "did you mean 'gh issue comment'"),
        ('store = "mysql://db"', "store: "),
    ],
)
def test_a_fault_is_located_and_nothing_is_installed(text, fault, rules_file, home, onceward):
    rules_file.write_text(text)
    said = onceward("hooks", "install", "claude", status=2)
    assert f"{rules_file}: " in said and fault in said.replace('"', "'")
    assert not (home / ".claude").exists()
