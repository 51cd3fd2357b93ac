"""Lines that do more than one thing: retries of a part, loops, scripts, and what limits count."""

import json
import subprocess
from pathlib import Path

import pytest

from onceward.adapters.hooks import install, proof
from onceward.adapters.hooks.items import Ending
from tests.hooks.stand_ins import Claude
from tests.hooks.test_config import advice_in
from tests.hooks.test_effects import SLACK, URL, C, effects, one

COMMIT = "git commit -q --allow-empty -m Fix"


def sh(line):
    subprocess.run(line, shell=True, check=True, capture_output=True)


@pytest.fixture
def repository(home):
    (home / ".gitconfig").write_text("[user]\nname = A\nemail = a@example.test\n")
    sh(f"git init -b main && git remote add origin https://example.test/o/r && {COMMIT}")


@pytest.fixture
def claude():
    agent = Claude()
    agent.say()
    return agent


def run_after(agent, start, line, status):
    """One call, whose first part really runs."""
    call, denial = agent.begin(f"{start}\n{line}")
    assert not denial
    sh(start)
    agent.end(call, status=status)


@pytest.mark.usefixtures("repository")
@pytest.mark.parametrize(
    ("start", "line", "status"),
    [
        (COMMIT, C, 1),
        (COMMIT, C, 0),
        (f"python3 -V; sh -c '{COMMIT}' && git checkout -qb fix main", "gh pr create -f", 1),
        (f"echo '{COMMIT}' > s; chmod +x s; ./s", C, 1),
        (COMMIT, f"{C} && git switch main", 1),
        ("cat > b.md <<'EOF'\nFixed.\nEOF", "gh issue comment 7 -F b.md", 1),
        ("cat > b.md <<'EOF'\nFixed.\nEOF", "gh issue comment 7 -F b.md", 0),
        ("date > b.md", "gh issue comment 7 -F b.md", 1),
        ("true", 'gh issue comment 7 -b "$(date)"', 1),
    ],
)
def test_a_retry_of_the_sending_part_alone_is_a_repeat(claude, start, line, status):
    run_after(claude, start, line, status)
    denial = claude.run(line.partition(" &&")[0])
    assert ("may or may not" if status else "succeeded") in denial


@pytest.mark.usefixtures("repository")
@pytest.mark.parametrize("status", [0, 1])
def test_the_same_words_after_another_commit_are_no_repeat(agent, status):
    run_after(agent, COMMIT, C, status)
    sh(f"{COMMIT}2")
    assert not agent.run(C)


@pytest.mark.usefixtures("repository")
def test_a_commit_after_the_effect_is_not_taken_for_its_own(claude):
    call, _ = claude.begin(f"make && {C} && ./bump")
    sh(COMMIT)
    claude.end(call)
    assert not claude.run(C)


@pytest.mark.usefixtures("repository")
def test_usual_ways_to_a_folder_or_a_key_are_followed():
    assert one(f'cd a && cd "$(git rev-parse --show-toplevel)" && {C}').digest == one(C).digest
    assert one("git rebase main && gh pr comment -b a").target == "o/r main"
    assert one('mail -s "$S" -r me@example.test a@example.test').target == "a@example.test"
    assert one(f'watch -n 5 "{C}"').is_many


def test_functions_that_multiply_are_not_followed_without_end():
    line = "".join(f"f{n}() {{ f{n + 1}; f{n + 1}; }}\n" for n in range(25))
    assert one(f"{line}f25() {{ {C}; }}; f0").is_many


def test_a_doubt_holds_up_no_other_text(claude):
    for text in "ab":
        assert not claude.run(f"echo {text} > f; gh issue comment 7 -F f", status=1)
        assert not claude.run(f'B=$(make {text}); gh issue comment 7 -b "$B"', status=1)
        temporary = f'T=$(mktemp); echo {text} > "$T"; gh issue comment 7 -F "$T"'
        assert not claude.run(temporary, status=1)
        assert not claude.run(f"make {text} | mail a@example.test", status=1)
        assert not claude.run(f"glab mr checkout {text} && glab mr note -m LGTM", status=1)


@pytest.mark.usefixtures("repository")
def test_with_no_number_the_key_is_the_branch():
    lines = ["gh pr comment -b a", "glab mr note -m a", "git switch -c two && gh pr review -a"]
    assert [one(each).target for each in lines] == ["o/r main", "o/r main", "o/r two"]
    assert one(f"{COMMIT} && gh pr create -f").knows_target
    for start in ("gh co 8", "glab mr checkout 8", "gh issue develop 8 -c", "gt up", "git co a"):
        assert not one(f"{start} && gh pr review -a").knows_target


@pytest.mark.usefixtures("repository")
@pytest.mark.parametrize(
    "start", ["git revert HEAD", "git am a", "git -C . ci", "npm version patch && git push"]
)
def test_what_may_make_a_commit_makes_another_request(start):
    assert one(f"{start} && {C}").digest != one(C).digest


@pytest.mark.parametrize(
    "line",
    [
        f'curl -F "file=@b.md;type=text/plain" {SLACK}',
        f'curl -F "content=<b.md" {SLACK}',
        "curl -T b.md ntfy.sh/t",
        "gh issue comment 7 -Fb.md",
        'gh issue comment 7 -b "$(<b.md)"',
        'B=$(cat b.md); cd ..; gh issue comment 7 -b "$B"',
        'gh release create v1 "b.md#Notes"',
        "cat b.md | mail a@example.test",
    ],
)
def test_a_file_counts_however_it_is_named(line):
    first, second = ((Path("b.md").write_text(text), one(line))[1] for text in "12")
    assert first.digest != second.digest and not first.unknown


@pytest.mark.parametrize(
    "line",
    [
        "gh gist create a.txt --web",
        "glab issue create -t x -w 3",
        'curl -s "https://api.telegram.org/bot$BOT_TOKEN/sendMessage?chat_id=1&text=x"',
        'echo "Done" | mail -s done ops@example.test',
        'BODY=Fixed; gh issue comment 7 --body "$BODY"',
    ],
)
def test_it_is_sent_once(claude, line):
    assert not claude.run(line, '{"ok": true}') and "succeeded" in claude.run(line)


@pytest.mark.parametrize(
    ("line", "receipts", "is_proved"),
    [
        (f'U=$({C}); echo "$U"', 1, True),
        (f"set -e\n{C}\ngit status --short", 1, True),
        (f"cat > a <<EOF\n{URL}\nEOF\n{C} | tail", 1, True),
        (f"until {C}; do sleep 1; done", 1, True),
        ("for n in 1 2; do gh issue comment $n -b x; done", 2, True),
        ("for n in 1 2; do gh issue comment $n -b x; done", 1, False),
        ("while read n; do gh issue comment $n -b x; done < f", 2, False),
        (f'U=$(cat links); {C}; echo "$U"', 1, False),
        (f'U=$(cat links | head -1); {C}; echo "$U"', 1, False),
        (f"gh pr view 7 >/dev/null || {C}", 1, True),
        (f"gh issue view 7 | grep -q hi || {C}", 1, True),
        (f'U=$(gh issue view 7 -q .url); {C}; echo "$U"', 1, False),
        (f"{C}; cat < links", 1, False),
        (f"{C}; (cat links) | cat", 1, False),
        (f"{C}; cat links | sed s/a/b/", 1, False),
        (f"{C}; echo {URL} | tail", 1, False),
        (f"{C}; ls | grep http links", 1, False),
    ],
)
def test_a_receipt_counts_only_if_it_can_be_no_other(line, receipts, is_proved):
    Path("links").touch()
    ending = Ending("call", "ok", "".join(f"{URL}{n}\n" for n in range(receipts)))
    findings = {proof.judge(each.proof, ending, None)[0] for each in effects(line)}
    assert findings == {"succeeded" if is_proved else "in_doubt"}


def test_a_script_is_known_by_its_path(claude, rules_file, onceward):
    rules_file.write_text("""
        [commands."./staging/deploy.sh"]
        [commands."./prod/deploy.sh"]
        approval = true
        [commands."make ship"]
        approval = true
        [commands."bash drop.sh"]
        approval = true
        [commands."announce.sh"]
    """)
    for line in (
        "./prod/deploy.sh",
        "cd prod && ./deploy.sh",
        "bash -x prod/deploy.sh",
        ". prod/deploy.sh",
        '"./$STAGE/deploy.sh"',
        "make $GOAL",
        "bash ./drop.sh",
        "doppler run -- make ship",
    ):
        assert "approval" in claude.run(line)
    for line in ("./staging/deploy.sh", "./api/announce.sh v2", "./web/announce.sh v2"):
        assert not claude.run(line)
    assert claude.run("web/announce.sh v2")
    assert "Not governed" in onceward("hooks", "explain", "./test/deploy.sh; make test-$PART")
    rules_file.write_text('[commands."./a/b"]\n[commands."a/b"]')
    assert "the same command as" in onceward("hooks", "explain", "ls", status=2)


def test_a_limit_passes_nothing_that_it_cannot_count(claude, rules_file):
    rules_file.write_text("""
        [commands.pay]
        approval = { argument = "--euros", above = 5 }
        [[policy]]
        at_most = 2
        of = ["gh issue create"]
        [[policy]]
        at_most = 1
        of = ["gh issue comment"]
        per = "target"
    """)
    loop = 'for t in {}; do gh issue create -t "$t"; done'.format
    assert "first 2 of this line" in claude.run(loop("a b c"))
    for line in (loop("$(ls)"), loop("a a a"), "ls | xargs -n1 gh issue create -t"):
        assert "more than once" in claude.run(line)
    assert not claude.run(loop("a b")) and claude.run(loop("c"))
    for n in "78":
        assert not claude.run(f"N={n}; gh issue comment $N -b a")
    for line in ("gh issue comment $N -b a", "gh issue comment $(cat n)", "pay --euros $SUM"):
        assert "written out" in claude.run(line)
    assert not claude.run("while read n; do gh pr comment $n -b a; done < f"), "it has no limit"


def test_an_approval_covers_one_call(claude, rules_file, onceward):
    rules_file.write_text('[commands."gh issue comment"]\napproval = true')
    assert "more than once" in claude.run("for n in $(seq 2); do gh issue comment $n -b x; done")
    line = "for n in 1 2; do gh issue comment $n -b x; done"
    for _ in range(2):
        onceward(*advice_in(claude.run(line)))
    assert not claude.run(line)


def test_a_conversation_keeps_a_limit_that_the_file_has_lost(claude, rules_file):
    rules_file.write_text('[[policy]]\nat_most = 1\nof = ["gh issue create"]\nper = "--title"')
    assert not claude.run("gh issue create --title a")
    rules_file.write_text("")
    assert not claude.run("gh issue create --title b")
    assert "0 left" in claude.run("gh issue create --title b -b again")
    rules_file.write_text("[commands.a]\nsharred = true")
    assert "? Do not" in claude.run(C)


def test_scan_sees_a_change_of_branch(agent, onceward):
    agent.hook = lambda *_, **__: ""
    for line in ("git checkout -b a", "gh pr create -f", "git switch b && gh pr create -f"):
        agent.run(line)
    assert "Repeats: 0." in onceward("hooks", "scan")
    agent.run("git status")
    agent.run("gh pr create -f")
    assert "Repeats: 1." in onceward("hooks", "scan", status=1)


def test_a_secret_is_masked_in_a_url_and_through_a_variable():
    for line in (
        'curl -d a "https://chat.googleapis.com/v1/spaces/A/messages?key=hunter2"',
        'TOKEN=hunter2; curl -d "a=$TOKEN" "https://api.mailgun.net/$TOKEN/messages"',
        f'APP_KEY=hunter2; curl -d "a=$APP_KEY" {SLACK}',
        'K=hunter2; curl -u "api:$K" -d "to=a" https://api.mailgun.net/v3/d/messages',
    ):
        assert "hunter2" not in repr(one(line))


@pytest.mark.parametrize("is_in_our_group", [False, True])
def test_uninstalling_keeps_codexs_trust_or_says_so(is_in_our_group, home, onceward, monkeypatch):
    monkeypatch.setattr(install, "why_it_cannot_start", lambda _: "")
    onceward("hooks", "install", "codex")
    settings = json.loads((file := home / ".codex/hooks.json").read_text())
    groups, guard = settings["hooks"]["PreToolUse"], {"type": "command", "command": "guard"}
    groups += [] if is_in_our_group else [{"hooks": []}]
    groups[-1]["hooks"].append(guard)
    file.write_text(json.dumps(settings))
    assert (
        "/hooks." in onceward("hooks", "uninstall", "codex").splitlines()[-1][-7:]
    ) == is_in_our_group
    left = json.loads(file.read_text())["hooks"]["PreToolUse"]
    assert len(left) == len(groups) and left[-1]["hooks"] == [guard]
