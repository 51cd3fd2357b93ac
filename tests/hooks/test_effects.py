"""Which calls are governed, when two are equal, and what proves a success."""

import os
import subprocess
from pathlib import Path

import pytest

from onceward.adapters.hooks import catalog, proof, shell
from onceward.adapters.hooks.effects import effects_of
from onceward.adapters.hooks.items import Ending
from onceward.adapters.hooks.rules import Rules

EVERYDAY = [
    line.replace("⏎", "\n")
    for line in Path(__file__).with_name("everyday.txt").read_text("utf-8").splitlines()
    if not line.startswith("#")
]
C = "gh issue comment 7 -b hi"
URL = "https://example.test/o/r/issues/7#issuecomment-5"
SLACK = "https://hooks.slack.com/services/T0/B0/abc"


def effects(line):
    return effects_of("Bash", {"command": line}, os.getcwd(), Rules())


def one(line):
    (effect,) = effects(line)
    return effect


def test_no_everyday_command_is_governed():
    assert len(EVERYDAY) > 170
    assert [line for line in EVERYDAY if effects(line)] == []
    # That must not rest on the gate's quick look, which any other part of a line can get past.
    parsed = (command for line in EVERYDAY for command in shell.commands_in(line, "/"))
    assert [each.texts for each in parsed if catalog.kind_of(each)] == []


GOVERNED = {
    "gh issue comment 7 -R o/r -b hi": ("gh issue comment", "o/r 7"),
    "gh issue comment -b 8 --repo=o/r '#7'": ("gh issue comment", "o/r 7"),
    "gh -R o/r pr comment 7 -b hi": ("gh pr comment", "o/r 7"),
    "GH_REPO=o/r gh pr review --approve 7": ("gh pr review", "o/r 7"),
    "gh pr comment https://github.com/o/r/pull/7 -b hi": ("gh pr comment", "o/r 7"),
    "/opt/bin/gh issue new -R o/r -t Bug": ("gh issue create", "o/r"),
    "gh pr create -R o/r --head fix --fill": ("gh pr create", "o/r fix"),
    "gh release create --draft v1 -R o/r": ("gh release create", "o/r v1"),
    "gh api repos/o/r/issues/7/comments -f body=hi": ("gh api", "repos/o/r/issues/7/comments"),
    "gh api -X POST /repos/o/r/pulls/7/reviews": ("gh api", "repos/o/r/pulls/7/reviews"),
    "glab mr comment 3 -R o/r -m hi": ("glab mr note", "o/r 3"),
    "echo hi | mail -s Hello ana@example.com": ("mail", "ana@example.com"),
    "curl https://api.stripe.com/v1/refunds -d charge=ch_1": (
        "POST stripe",
        "https://api.stripe.com/v1/refunds ch_1",
    ),
    """curl -sX POST https://slack.com/api/chat.postMessage --json '{"channel": "C1"}'""": (
        "POST slack",
        "https://slack.com/api/chat.postMessage C1",
    ),
    'http POST "$SLACK_WEBHOOK_URL" text=hi': ("POST slack", "$SLACK_WEBHOOK_URL"),
}


@pytest.mark.parametrize("line", GOVERNED)
def test_a_governed_command_has_a_name_and_a_target(line):
    assert (one(line).name, one(line).target) == GOVERNED[line]


@pytest.mark.parametrize(
    "line",
    [
        f"  {C}  # again",
        "gh issue comment 7 -b 'h'\"i\"",
        "g'h' issue \\\n  comment 7 -b h\\i",
        f"cd . && {C} 2>&1 | tail -1",
        f"make test; {C} >/dev/null",
        f"sh -c '{C}'",
        f'/bin/bash -lc "({C})"',
        f"timeout -s KILL 30 env {C}",
        f'url=$({C}); echo "$url"',
        f"if true; then {C}; fi",
        f"{C}; {C}",
        "gh issue comment 7 -b \"$(cat <<'EOF'\nhi\nEOF\n)\"",
    ],
)
def test_other_spellings_are_the_same_request(line):
    assert (one(line).digest, one(line).unknown) == (one(C).digest, "")


def test_a_request_has_its_words_folder_commit_branch_and_files():
    def git(*words):
        identity = ["-c", "user.name=A", "-c", "user.email=a@example.com"]
        subprocess.run(["git", *identity, *words], check=True, capture_output=True)

    line, body = "gh pr create --body-file body.md", Path("body.md")
    body.write_text("One.")
    git("init")
    changes = [
        lambda: None,
        lambda: body.write_text("Two."),
        lambda: git("commit", "--allow-empty", "-m", "First"),
        lambda: git("switch", "-c", "other"),
    ]
    digests = [(change(), one(line).digest)[1] for change in changes]
    digests += [one(each).digest for each in (f"cd .. && {line}", f"{line} -d", f"A=1 {line}")]
    assert len(set(digests)) == 7
    assert one(f"git push && {line}").digest == digests[3]
    first, second = effects("git switch a && gh pr create -f; git switch b && gh pr create -f")
    assert first.digest != second.digest
    first, second = (one(f"gh pr create -F - <<EOF\n{text}\nEOF") for text in "ab")
    assert first.digest != second.digest and not first.unknown


def test_a_credential_tells_accounts_apart_and_hides_no_words():
    lines = [f"curl -u {key}: -d a=1 api.stripe.com/v1/charges" for key in ("a", "b", "$(pass a)")]
    assert len({one(each).digest for each in lines}) == 3 and not one(lines[2]).unknown


@pytest.mark.parametrize(
    "line",
    [
        'gh issue comment 7 -b "$BODY"',
        'gh issue comment 7 -b "At $(date)"',
        "gh issue comment 7 -F - <<EOF\nAt `date`\nEOF",
        "git log -1 | gh issue comment 7 -F -",
        "date > new.md && gh issue comment 7 -F new.md",
        'cat > new.md <<EOF\n$(date)\nEOF\ngh issue comment 7 -b "$(cat new.md)"',
        "./summarize && gh issue comment 7 -F old.md",
        "seq 3 | xargs -I{} gh issue comment {} -b hi",
        'for n in $(seq 2); do gh issue comment "$n" -b hi; done',
        'cd "$dir" && gh issue comment 7 -b hi',
        "gh release create v1 dist/*",
        'SLACK_WEBHOOK=$(next); curl -d hi "$SLACK_WEBHOOK"',
    ],
)
def test_some_words_cannot_be_known(line):
    Path("old.md").write_text("Old.")
    assert one(line).unknown


@pytest.mark.parametrize(
    ("line", "how", "output", "is_proved"),
    [
        (C, "ok", "", True),
        (f"make; {C} && echo sent | cat", "ok", "", True),
        (f"set -o pipefail; {C} | tail", "ok", "", True),
        ("cd . && gh issue comment 7 -F - <<EOF && ls\nhi\nEOF", "ok", "", True),
        (f"{C} | tail", "ok", URL, True),
        (f"{C} && git push", "error", URL, True),
        (f"{C} && make", "error", URL, False),
        (C, "error", "", False),
        (f"{C} | tail", "ok", "", False),
        (f"true && {C} 2>&1 | tail", "ok", "timeout", False),
        ("gh issue comment 7 -F - <<EOF | tail\nhi\nEOF", "ok", "", False),
        (f"{C} || true", "ok", "", False),
        (f"true || {C}", "ok", "", False),
        (f"{C}\necho done", "ok", "done", False),
        (f"{C} &", "ok", "", False),
        (f"! {C}", "ok", "", False),
        (f'echo "$({C})"', "ok", "", False),
        (f"if false; then {C}; fi", "ok", "", False),
        (f"{C}; gh issue view 7 --json url -q .url", "ok", URL, False),
        (f"cat links; {C}; true", "ok", URL, False),
        ("gh pr create -f", "error", "already exists:\nhttps://example.test/o/r/pull/3", False),
        (f"curl -d hi {SLACK}", "ok", "ok", True),
        (f"curl -fsS -d hi {SLACK}", "ok", "", True),
        (f"curl -d hi {SLACK}", "ok", "invalid_payload", False),
        ("curl -f -d hi https://slack.com/api/chat.postMessage", "ok", '{"ok":false}', False),
        ("curl -d a=1 https://api.stripe.com/v1/charges", "ok", '{"id": "ch_1"}', True),
        ("curl -d a=1 api.stripe.com/v1/charges", "ok", '{"error": {"id": "ch_1"}}', False),
    ],
)
def test_a_success_needs_its_own_status_or_a_receipt(line, how, output, is_proved):
    finding, _ = proof.judge(one(line).proof, Ending("call", how, output), None)
    assert finding == ("succeeded" if is_proved else "in_doubt")


def test_one_receipt_does_not_prove_two_effects():
    first, second = effects(f"{C}; gh issue comment 8 -b hi; true")
    both = Ending("call", "ok", f"{URL}\n{URL}9\n")
    assert [proof.judge(each.proof, both, None)[1] for each in (first, second)] == [URL, f"{URL}9"]
    assert proof.judge(first.proof, Ending("call", "ok", URL), None)[0] == "in_doubt"


def test_an_mcp_tool_is_governed_if_its_name_says_that_it_sends():
    sending = "send_message slack_post_message createJiraIssue add_issue_comment pay-invoice"
    sending += " create_pull_request create_refund reply_to_thread"
    others = "get_post list_posts search_issues update_issue create_directory tabs_create_mcp"
    others += " send_keys create_or_update_file postgres_query add_label payload create_branch"
    names = [*sending.split(), *others.split()]
    found = [name for name in names if effects_of(f"mcp__post__{name}", {}, "/", Rules())]
    assert found == sending.split()
    arguments = {"owner": "o", "repo": "r", "issue_number": 7, "body": "Hello."}
    (effect,) = effects_of("mcp__github__add_issue_comment", arguments, "/", Rules())
    assert effect.target == "issue_number=7 owner=o repo=r"


@pytest.mark.parametrize(
    "start",
    [
        "curl -su me:",
        "curl -sume:",
        "curl -b a=",
        "curl --proxy-user me:",
        "http -a me:",
        "swaks -ap ",
    ],
)
def test_a_credential_in_an_option_is_masked(start):
    assert "hunter2" not in repr(one(f"{start}hunter2 POST {SLACK} a@example.com"))


@pytest.mark.parametrize(
    "line",
    [
        "curl -sG https://api.stripe.com/v1/charges -d limit=3",
        f"http --offline POST {SLACK} text=hi",
        "gh api repos/o/r/issues -XGET -f state=open",
        "gh pr create -w",
        "sendmail -bv bob@example.com",
        "swaks --to a@example.com --quit-after RCPT",
        "msmtp --pretend a@example.com",
        "echo p | mail -f $MAIL",
        "mcp__notion__API-post-search",
        "mcp__notion__API-post-database-query",
        "mcp__blog__post_get",
        "mcp__billing__refund_list",
    ],
)
def test_a_read_that_looks_like_a_post_is_not_governed(line):
    assert not effects(line) and not effects_of(line, {}, "/", Rules())


@pytest.mark.parametrize(
    ("line", "target"),
    [
        ("gh api -i repos/o/r/issues/7/comments -f body=x", "repos/o/r/issues/7/comments"),
        ("gh api -XPOST repos/o/r/issues", "repos/o/r/issues"),
        ("gh api repos/o/r/issues -ftitle=x", "repos/o/r/issues"),
        ("gh release create -d v1 -Ro/r", "o/r v1"),
        ('curl -f -d text=x "${SLACK_WEBHOOK_URL:?}"', "${SLACK_WEBHOOK_URL:?}"),
        ('mail -s hi "Bob <bob@example.com>" <<< x', "bob@example.com"),
        ("mail -s hi root <<< x", "root"),
    ],
)
def test_a_less_usual_spelling_is_governed(line, target):
    assert (one(line).target, one(line).unknown) == (target, "")


@pytest.mark.parametrize(
    "start",
    [
        "{ echo a; date; } > c.md &&",
        "(date) > c.md;",
        "sh -c date > c.md;",
        "./write &&",
        "echo a >> c.md;",
        "echo a > c.md; ./edit;",
        "test -f a && echo a > c.md;",
        "if a; then echo a > c.md; fi;",
        "echo a | tee c.md;",
        "echo a > c.md &",
        "echo a 2> c.md;",
    ],
)
def test_a_file_that_the_line_makes_cannot_be_known(start):
    assert one(f"{start} gh pr comment 7 -F c.md; rm c.md").unknown


@pytest.mark.parametrize("start", ["gh repo set-default o/{} &&", "source {}.env;", ". ./{};"])
def test_a_choice_of_repository_is_part_of_the_request(start):
    first, second = (one(f"{start.format(each)} {C}") for each in "ab")
    assert first.digest != second.digest and not first.unknown


def test_a_choice_that_an_earlier_call_made_counts_as_one_in_the_line(home):
    def run(line):
        subprocess.run(line, shell=True, check=True, capture_output=True)

    run("git init; git remote add origin git@example.test:me/r.git; git remote add other /o/r")
    first, foreseen = one(C), one(f"gh repo set-default o/r && {C}")
    run("git config remote.other.gh-resolved base")
    assert (first.target, one(C).target) == ("me/r 7", "o/r 7")
    assert first.digest != one(C).digest == foreseen.digest
    assert one(f"gh repo set-default origin && {C}").digest == first.digest
    (hosts := home / ".config/gh/hosts.yml").parent.mkdir(parents=True)
    hosts.write_text("github.com:\n    user: ana\n")
    first, foreseen = one(C), one(f"gh auth switch -u bob && {C}")
    hosts.write_text("github.com:\n    user: bob\n")
    assert first.digest != one(C).digest == foreseen.digest


@pytest.mark.parametrize(
    ("text", "is_same"),
    [
        ("# Ours.\nexport DATABASE=$HOME/db\nGH_PAGER=cat\nexport GH_TOKEN='ours'\n", True),
        ("export GH_TOKEN=theirs\n", False),
        ("export GH_REPO=o/other\n", False),
        ("export GH_HOST=$(pick)\n", False),
        ("cd ../other\n", False),
    ],
)
def test_a_sourced_file_counts_by_what_it_changes(text, is_same, monkeypatch):
    monkeypatch.setenv("GH_TOKEN", "ours")
    Path("x.env").write_text(text)
    for start in ("source x.env &&", "set -a; . ./x.env; set +a;"):
        assert (one(f"{start} {C}").digest == one(C).digest) == is_same
    assert one(f"./rewrite; source x.env; {C}").digest != one(C).digest


def test_a_sourced_file_may_give_a_webhook():
    for name, other in (("a", 1), ("a", 2), ("b", 3)):
        Path(f"{other}.env").write_text(f"SLACK_WEBHOOK={SLACK}{name}\nOTHER={other}\n")
    found = [one(f'. ./{n}.env; curl -d hi "$SLACK_WEBHOOK"') for n in (1, 2, 3)]
    assert found[0].digest == found[1].digest != found[2].digest and SLACK not in repr(found)


def test_a_retry_of_the_last_step_is_the_same_request():
    commit = "git -c user.name=A -c user.email=a@example.com commit --allow-empty -m First"
    subprocess.run(f"git init -b main && {commit}", shell=True, check=True, capture_output=True)
    starts = ["gh pr merge 9 &&", "git pull &&", "git checkout main &&", "export GH_PAGER=cat;"]
    starts += ["GH_DEBUG=1", ". .venv/bin/activate;"]
    assert {one(f"{each} {C}").digest for each in starts} == {one(C).digest}
    assert one(f"{commit} && {C}").digest != one(C).digest


@pytest.mark.parametrize(
    ("line", "output", "finding"),
    [
        (f'{C}; echo "exit: $?"', f"{URL}\nexit: 0", "succeeded"),
        (f'{C} | tail; echo "${{PIPESTATUS[0]}}"', f"{URL}\n0", "succeeded"),
        (f'{C}; echo "$link $?"', URL, "in_doubt"),
        ("gh api repos/o/r/issues -f a=b", '{"id": 5, "body": "It already exists"}', "succeeded"),
        ("gh api repos/o/r/issues -f a=b", '{"id": 5, "errors": []}', "succeeded"),
        ("gh api repos/o/r/issues -f a=b", '{"id": 5, "errors": ["No"]}', "in_doubt"),
    ],
)
def test_a_receipt_counts_beside_harmless_output(line, output, finding):
    assert proof.judge(one(line).proof, Ending("call", "ok", output), None)[0] == finding
