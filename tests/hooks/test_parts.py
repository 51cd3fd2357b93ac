"""Lines with several effects or files: each part is protected, and one denial tells of all."""

import re
import shlex
from pathlib import Path

import pytest

from onceward.adapters.hooks import proof
from onceward.adapters.hooks.items import Ending
from tests.hooks.test_effects import SLACK, URL, C, effects, one
from tests.hooks.test_lines import COMMIT, repository, run_after  # noqa: F401

FROM_FILE = "gh issue comment 8 --body-file a.md"
API = "gh api repos/o/r/issues/7/comments -f body=a"
MUTATION = "mutation { addComment(input: $input) { clientMutationId } }"


def loop(count):
    return f"for n in {' '.join(map(str, range(count)))}; do gh issue comment $n -b x; done"


@pytest.mark.parametrize(
    ("start", "is_known"),
    [
        ("gh issue comment 7 -F a.md", True),
        ("gh auth status; glab mr view 3; git branch --show-current", True),
        (f"curl -sd @a.md {SLACK}; mail a@example.test < a.md", True),
        ("gh release download v1", False),
        ("gh pr close 3 -d", False),
        ("curl -so a.md https://example.test", False),
        ("git diff --output=a.md", False),
    ],
)
def test_a_file_is_known_after_parts_that_write_none(start, is_known):
    Path("a.md").write_text("Fixed.")
    assert (effects(f"{start} && {FROM_FILE}")[-1].digest == one(FROM_FILE).digest) == is_known


@pytest.mark.usefixtures("repository")
@pytest.mark.parametrize("start", [COMMIT, "date > a.md", "rm a.md; cp .git/HEAD a.md"])
def test_a_file_is_read_again_when_the_line_ends(agent, start):
    Path("a.md").write_text("Old.")
    run_after(agent, start, FROM_FILE, 0)
    assert "succeeded" in agent.run(FROM_FILE)
    Path("a.md").write_text("New.")
    assert not agent.run(FROM_FILE)


@pytest.mark.parametrize(
    ("line", "retry"),
    [
        (f"make && {FROM_FILE} && echo New > a.md", FROM_FILE),
        (f"make && {FROM_FILE} && rm a.md", FROM_FILE),
        ('B=$(cat a.md); make; gh pr comment 8 -b "$B"', 'gh pr comment 8 -b "$(cat a.md)"'),
    ],
)
def test_what_a_file_held_only_afterwards_was_not_sent(agent, line, retry):
    Path("a.md").write_text("Old")
    call, _ = agent.begin(line)
    Path("a.md").write_text("New\n")
    agent.end(call)
    assert not agent.run(retry)


@pytest.mark.parametrize(
    "line", [f"{API} -f path=a.md", f"{API} -Fpath=a.md", "gh issue create --title=a.md -b a.md"]
)
def test_text_that_looks_like_a_file_is_text(line):
    first, second = ((Path("a.md").write_text(text), one(f"make; {line}"))[1] for text in "12")
    assert first.digest == second.digest and not first.unknown


def test_one_check_lifts_every_doubt_of_a_line(agent):
    agent.run(loop(12), status=1)
    assert agent.run(loop(12)).count("may or may not") == 12
    agent.run("gh issue list")
    assert not agent.run(loop(12))


def test_one_answer_lifts_all_that_a_rewind_dropped(agent):
    agent.run("gh issue comment 0 -b x", status=1)
    point = agent.point()
    agent.say()
    agent.run("gh issue comment 0 -b y && gh issue comment 1 -b x")
    agent.rewind(point)
    agent.say()
    denial = agent.run(loop(2))
    assert denial.count("succeeded") == 2 and "may or may not" in denial
    agent.say()
    assert not agent.run(loop(2))


def test_a_line_with_a_success_in_it_is_not_promised_to_pass(agent):
    agent.run("gh issue comment 0 -b x")
    agent.run("gh issue comment 1 -b x", status=1)
    denial = agent.run(loop(3))
    assert "succeeded" in denial and "may or may not" in denial and "same call" not in denial
    agent.run("gh issue list")
    assert not agent.run("gh issue comment 1 -b x") and not agent.run("gh issue comment 2 -b x")


def test_one_denial_asks_for_every_approval(agent, rules_file, onceward):
    rules_file.write_text('[commands."gh issue comment"]\napproval = true')
    for command in re.findall("`onceward (.*?)`", agent.run(loop(3))):
        onceward(*shlex.split(command))
    assert not agent.run(loop(3))


@pytest.mark.parametrize("form", ["{} || {}", "if test -f a; then {}; else {}; fi"])
def test_a_line_does_not_take_its_own_key(agent, rules_file, form):
    rules_file.write_text('[commands."gh release create"]\nkey = "target"\nshared = true')
    first, second = (f"gh release create v1 -n {text}" for text in "ab")
    denial = agent.run(form.format(first, second))
    assert "Choose one" in denial and "started" not in denial
    assert not agent.run(f"{second} && gh release create v2")


@pytest.mark.parametrize(
    ("line", "output", "is_proved"),
    [
        (f"{API} --jq .html_url | tail -1", URL, True),
        (f"{API} | jq .html_url", f'"{URL}"', True),
        (f"{API} -q .html_url; {API}b -q .html_url; true", f"{URL}\n{URL}1", True),
        (f"{API} -q .html_url; {C}; true", URL, False),
        (f"{API} -q '{{id, url: .html_url}}' | tail", '{"id": 5}', True),
        (f'U=$({C}); echo "Created: $U"', f"Created: {URL}", True),
        (f'U=$({C}); echo "Created: $U"', f"Cannot reach {URL}\nCreated:", False),
        (f'echo -n "#7: "; {C}; true', f"#7: {URL}", True),
        (f'echo -n "#7: "; {C}; true', f"#7: cannot reach {URL}", False),
        (f'for n in a b; do U=$({C}$n); echo "$n: $U"; done', f"a: {URL}\nb: {URL}1", True),
        (f'A=$({C}); echo "$A"; B=$({C}b); echo "$A"', f"{URL}\n{URL}", False),
        (f'A=$({C}); echo "$A"; echo "$A"; {C}b; true', f"{URL}\n{URL}", False),
    ],
)
def test_a_url_that_only_an_effect_can_have_printed_is_a_receipt(line, output, is_proved):
    findings = {proof.judge(e.proof, Ending("call", "ok", output), None)[0] for e in effects(line)}
    assert findings == {"succeeded" if is_proved else "in_doubt"}


@pytest.mark.parametrize(
    "form",
    [
        'gh api graphql --input - <<\'E\'\n{{"query": "{}"}}\nE',
        "gh api graphql -F query=@- <<'E'\n{}\nE",
        "cat > new.graphql <<'E'\n{}\nE\ngh api graphql --field=query=@new.graphql",
        "gh api graphql -F query=@q.graphql",
        "gh api graphql --input q.graphql",
        'gh api graphql -f query="$(cat q.graphql)"',
        "cat q.graphql | gh api graphql -F query=@-",
    ],
)
def test_a_mutation_is_governed_wherever_its_text_is(agent, form):
    for text in ("query { viewer { login } }", MUTATION):
        Path("q.graphql").write_text(text)
        assert not agent.run(form.format(text))
        assert bool(agent.run(form.format(text))) == (text == MUTATION)
