import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from onceward.cli import main

FOLDER = Path(__file__).parents[1] / "scenarios"
PAPER = {
    (scenario := json.loads(line))["name"]: scenario
    for line in (FOLDER / "paper.jsonl").read_text().splitlines()
}


def onceward(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def write(tmp_path):
    def write(value, name="case.json"):
        path = tmp_path / name
        path.write_text(value if isinstance(value, str) else json.dumps(value))
        return path

    return write


def test_replay_meets_the_papers_expectations_on_both_stores(store_location):
    result = onceward("replay", FOLDER / "paper.jsonl", "--store", store_location, "--json")
    assert result.exit_code == 0
    assert [json.loads(line) for line in result.stdout.splitlines()] == [
        {"name": name, "steps": [step["expect"] for step in scenario["steps"]]}
        for name, scenario in PAPER.items()
    ]


def test_replay_meets_the_random_expectations():
    result = onceward("replay", FOLDER / "random.jsonl")
    assert (result.exit_code, result.stdout.splitlines()[-1]) == (0, "150 passed, 0 failed")


def test_replay_says_which_expectation_failed(write):
    call = {"do": "call", "branch": "main", "call": "b", "expect": {"answer": "new"}}
    result = onceward(
        "replay", write({"workflow": {"seq": ["a", "b"]}, "steps": [{"do": "start"}, call]})
    )
    assert result.exit_code == 1
    assert 'step 2 (call): expected answer "new", got "denied"' in result.stdout


def test_each_scenario_gets_a_fresh_run_in_a_used_store(write, tmp_path):
    path = write("\n".join([json.dumps(PAPER["laptop-fork"])] * 2), "twice.jsonl")
    for _ in range(2):
        assert onceward("replay", path, "--store", tmp_path / "kept.db").exit_code == 0


def test_replay_sweeps_crashes_on_a_real_store(write):
    result = onceward("replay", write(PAPER["laptop-figure-1"]), "--crash", "--json")
    assert result.exit_code == 0
    assert json.loads(result.stdout)["crashes"] == 4 * 6 + 5 * 3 + 2 * 2


@pytest.mark.parametrize("command", ["replay", "check"])
def test_a_misspelt_field_is_a_bad_file(write, command):
    path = write({"workflow": "a", "polcy": {"at_most": 0, "of": ["a"]}})
    result = onceward(command, path)
    assert result.exit_code == 2
    assert all(part in result.stderr for part in (str(path), "polcy", '"policy"'))


def test_check_explains_in_the_users_names(write):
    scenario = PAPER["laptop-restore-after-paying"]
    policy = {"exclusive": ["pay_l", "pay_r"]}
    result = onceward(
        "check", write(scenario | {"policy": policy, "steps": scenario["steps"][:-1]})
    )
    assert result.exit_code == 1
    assert "rejected: the result through pay_l can no longer finish" in result.stdout
    assert "pay_r is already authorized, and exclusive(pay_l, pay_r)" in result.stdout


def test_check_decides_the_scale_scenarios_and_their_proofs_verify(tmp_path):
    path, proof = FOLDER / "scale.jsonl", tmp_path / "proof"
    result = onceward("check", path, "--json", "--proof", proof)
    expected = [
        json.loads(s)["steps"][-1]["expect"]["answer"] for s in path.read_text().splitlines()
    ]
    assert [json.loads(line)["answer"] for line in result.stdout.splitlines()] == expected
    verified = onceward("verify", path, proof)
    assert verified.exit_code == 0
    assert verified.stdout.count("is proved") == expected.count("rejected")

    lines = proof.read_text().splitlines()
    lines[expected.index("rejected")] = "null"
    proof.write_text("\n".join(lines))
    assert onceward("verify", path, proof).exit_code == 1


@pytest.mark.parametrize("kind", [[], ["--ordered"]])
def test_a_proof_holds_for_its_own_question_only(write, tmp_path, kind):
    rejected, proof = write(PAPER["release-together"]), tmp_path / "proof"
    assert onceward("check", rejected, "--proof", proof, *kind).exit_code == 1
    assert onceward("verify", rejected, proof).exit_code == 0
    for other in (
        "release-emergency-alone",
        "pair-identity-distinct",
        "laptop-fork",
        "cyclic-order",
    ):
        assert onceward("verify", write(PAPER[other], "other.json"), proof).exit_code == 1
    for damaged, code in [("null", 1), ("{}", 1), ("[1]", 1), ("{", 2), ("", 2)]:
        assert onceward("verify", rejected, write(damaged, "damaged")).exit_code == code


def test_no_proof_is_written_for_an_acceptance(write, tmp_path):
    result = onceward("check", write({"workflow": "a"}), "--proof", tmp_path / "proof")
    assert result.exit_code == 0
    assert not (tmp_path / "proof").exists()


@pytest.mark.parametrize("subject", ["workflow", "automaton"])
@pytest.mark.parametrize(("form", "opening"), [("mermaid", "flowchart"), ("dot", "digraph")])
def test_check_draws(write, subject, form, opening):
    path = write({"workflow": {"seq": ["reserve", {"choice": ["left", "right"]}]}})
    result = onceward("check", path, "--draw", subject, "--format", form)
    assert result.stdout.startswith(opening)
    assert "reserve" in result.stdout
