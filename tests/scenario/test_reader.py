import codecs
import copy
import dataclasses
import json
import os
import random
from pathlib import Path

import pytest

from onceward.files.faults import MAX_NESTING_LEVELS
from onceward.files.text import MAX_FILE_BYTES, BadFile, read_text
from onceward.model.policy.policy import Policy
from onceward.model.workflow import flow
from onceward.scenario.reader import parse_scenario, read_scenarios
from onceward.scenario.schema import Expect, RuleFlows, ScenarioStep

SAMPLES = Path(__file__).parent.parent / "scenarios"
START = {"do": "start"}
FULL = {
    "name": "café\u2028",
    "workflow": {"seq": ["é", {"results": [{"calls": ["a", "b"], "order": [["a", "b"]]}]}]},
    "actions": {"a": "pay"},
    "labels": {"pay": "money"},
    "policy": {
        "all": [
            {"at_most": 1, "of": ["m*"]},
            {"all": [None, {"before": ["é", "b"]}, {"exclusive": ["x"]}]},
            {"traces": [["é"]]},
            {"dfa": {"start": "", "next": {"": {"é": "q"}}}},
        ]
    },
    "rules": {"r": {"left": "x", "source": {"seq": []}}},
    "steps": [
        {"do": "start", "expect": {"answer": "accepted", "allowed": {"main": ["é"]}, "sent": []}},
        {"do": "call", "branch": "main", "call": "é", "crash": "after-body:é"},
        {"do": "fork_choice", "branch": "main", "as": ["L", "R"], "group": "g", "rule": "r"},
        {"do": "merge_select", "group": "g", "winner": "left", "as": "m", "consent": True},
        {"do": "extend", "policy": None, "rules": {"s": {"then": "y"}}, "hold": "h"},
        {"do": "commit", "held": "h", "expect": {"answer": "too_large"}},
        {"do": "restore_live", "branch": "m", "checkpoint": "k", "as": "n", "group": "h"},
        {"do": "restart"},
    ],
}


def parse(value):
    return parse_scenario(json.dumps(value), "file")


def read(folder, content, name="s.jsonl"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_scenarios(path)


@pytest.mark.parametrize("name", ["paper", "random", "scale"])
def test_the_samples_read(name):
    path = SAMPLES / f"{name}.jsonl"
    written = [json.loads(line) for line in path.read_text().splitlines()]
    assert [(each.name, each.line, len(each.steps)) for each in read_scenarios(path)] == [
        (each["name"], line, len(each.get("steps", [START])))
        for line, each in enumerate(written, 1)
    ]


def test_every_field_arrives():
    scenario = parse(FULL)
    result = flow.Pomset((flow.call("a", "pay", "money"), flow.call("b")), frozenset([("a", "b")]))
    assert scenario.workflow is flow.sequence([flow.call("é"), flow.family([result])])
    assert [next(iter(clause)) for clause in scenario.policy.encode()] == [
        *("at_most", "before", "exclusive", "traces", "dfa")
    ]
    assert not scenario.policy.clauses[0].watches("money")
    assert scenario.rules == {"r": RuleFlows(left=flow.call("x"), source=flow.EMPTY)}
    assert scenario.steps == [
        ScenarioStep("start", expect=Expect("accepted", {"main": ["é"]}, [])),
        ScenarioStep("call", branch="main", call="é", crash="after-body:é"),
        ScenarioStep("fork_choice", branch="main", names=("L", "R"), group="g", rule="r"),
        ScenarioStep("merge_select", group="g", winner="left", names=("m",), consent=True),
        ScenarioStep(
            "extend", policy=Policy(), rules={"s": RuleFlows(then=flow.call("y"))}, hold="h"
        ),
        ScenarioStep("commit", held="h", expect=Expect("too_large")),
        ScenarioStep("restore_live", branch="m", checkpoint="k", names=("n",), group="h"),
        ScenarioStep("restart"),
    ]


def test_defaults(tmp_path):
    (scenario,) = read(tmp_path, '\n{"workflow":\n"a"}', "tiny.json")
    assert (scenario.name, scenario.line, scenario.policy) == ("tiny.json", 2, Policy())
    assert (scenario.steps, scenario.rules) == ([ScenarioStep("start")], {})


@pytest.mark.parametrize(
    "workflow",
    [
        {"par": ["a", "a"]},
        {"choice": []},
        {"choice": ["a", {"seq": []}]},
        {"results": []},
        {"results": [{"calls": ["a", "b"], "order": [["a", "b"], ["b", "a"]]}]},
        {"results": [{"calls": ["a"], "order": [["a", "z"]]}]},
        {"results": [{"calls": ["a"]}, {"calls": ["a", "b"]}]},
    ],
)
def test_an_ill_formed_workflow_is_not_a_bad_file(workflow):
    assert flow.ill_formed(parse({"workflow": workflow}).workflow)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (mark, f"utf-{form}")
        for mark in ("", "\ufeff")
        for form in ("8", "16-le", "16-be", "32-le", "32-be")
    ],
)
def test_encodings_and_line_endings(tmp_path, mark, encoding, newline):
    line = json.dumps(FULL, ensure_ascii=False)
    text = mark + newline.join(["", line, " \t", "\ufeff" + line, ""])
    expected = [dataclasses.replace(parse(FULL), line=number) for number in (2, 4)]
    assert read(tmp_path, text.encode(encoding), "é.JSONL") == expected


@pytest.mark.parametrize("name", ["s.JSON", "s.txt", "s"])
def test_one_scenario_may_span_lines(tmp_path, name):
    assert read(tmp_path, json.dumps(FULL, indent=2), name) == [parse(FULL)]


@pytest.mark.parametrize("value", [FULL, [FULL]])
def test_a_jsonl_file_that_spans_lines_says_so(tmp_path, value):
    with pytest.raises(BadFile, match=r"line 2: each line of a \.jsonl file is one whole scenario"):
        read(tmp_path, "\n" + json.dumps(value, indent=2))


def test_a_pipe_is_read_by_its_content():
    reading, writing = os.pipe()
    os.write(writing, b'{"workflow": "a"}\n\n{"workflow": "b"}\n')
    os.close(writing)
    try:
        assert [each.line for each in read_scenarios(f"/dev/fd/{reading}")] == [1, 3]
    finally:
        os.close(reading)


def then(step):
    return {"steps": [START, step]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"polcy": None}, 'polcy: unknown field; did you mean "policy"?'),
        ({"name": ""}, "name: a name cannot be empty"),
        ({"workflow": None}, "workflow: a workflow is a call's name or an object, not null"),
        ({"workflow": {"par": ["a", {"seq": [""]}]}}, "workflow.par[1].seq[0]: a name cannot be"),
        ({"workflow": "a\0"}, "workflow: a name cannot hold a NUL"),
        ({"workflow": "\ud800"}, "workflow: a name cannot hold a lone surrogate"),
        ({"workflow": {"choise": []}}, 'workflow.choise: unknown field; did you mean "choice"?'),
        ({"workflow": {"seq": [], "par": []}}, "workflow: a workflow has exactly one"),
        ({"workflow": {"seq": "ab"}}, 'workflow.seq: expected a list, not "ab"'),
        ({"workflow": {"results": [{"call": []}]}}, "results[0].call: unknown field; did you mean"),
        ({"workflow": {"results": [{"calls": [], "order": [["a"]]}]}}, "expected two names, not 1"),
        ({"actions": {"a": 1}}, "actions.a: expected a string, not 1"),
        ({"actions": {"": "a"}}, 'actions[""]: a name cannot be empty'),
        ({"labels": {"\ud800": "a"}}, "lone surrogate"),
        ({"\ud800": 1}, "lone surrogate"),
        ({"rules": {"r": {"lft": "a"}}}, 'rules.r.lft: unknown field; did you mean "left"?'),
        ({"rules": {"r": {"left": None}}}, "rules.r.left: a workflow is"),
        ({"policy": {}}, "policy: a policy has one of the fields"),
        ({"policy": []}, "policy: a policy is an object or null, not a list"),
        ({"policy": {"atmost": 1, "of": []}}, 'did you mean "at_most"?'),
        ({"policy": {"at_most": True, "of": []}}, "at_most: expected a whole number, not true"),
        ({"policy": {"at_most": "1", "of": []}}, 'expected a whole number, not "1"'),
        ({"policy": {"at_most": -1, "of": []}}, "cannot be negative"),
        ({"policy": {"all": [None, {"at_most": 1}]}}, "policy.all[1].of: this field is required"),
        ({"policy": {"exclusive": [], "patterns": True}}, "policy.patterns: unknown field"),
        ({"policy": {"exclusive": [], "traces": []}}, "are two policies"),
        ({"policy": {"dfa": {"start": "q", "nxt": {}}}}, 'did you mean "next"?'),
        ({"steps": []}, "steps: the list cannot be empty"),
        ({"steps": [{"do": "restart"}]}, 'steps[0].do: the first step must be "start"'),
        (then(START), "steps[1].do: only the first step"),
        (then("restart"), "steps[1]: a step is an object"),
        (then({}), "steps[1].do: this field is required"),
        (then({"Do": "restart"}), 'did you mean "do"?'),
        (then({"do": "fork-choice"}), 'did you mean "fork_choice"?'),
        (then({"do": []}), "unknown step a list"),
        (then({"do": "commit", "held": "y"}), 'steps[1].held: no earlier step holds "y"'),
        (then({"do": "restart", "crash": "after-body"}), "steps[1].crash: unknown field"),
        (then({"do": "extend", "policy": None, "crash": "soon"}), "crash: a crash point is"),
        (then({"do": "extend"}), "steps[1].policy: this field is required"),
        (then({"do": "call", "branch": "b", "call": "c", "hold": "y"}), "hold: unknown field"),
        (then({"do": "checkpoint", "branch": "b", "names": "k"}), "names: unknown field"),
        (then({"do": "merge_join", "group": "g", "as": ["a"]}), "steps[1].as: expected a string"),
        (then({"do": "restart", "expect": {"answer": "acepted"}}), 'did you mean "accepted"?'),
        (then({"do": "restart", "expect": {"send": []}}), 'did you mean "sent"?'),
    ],
)
def test_a_fault_names_its_file_line_field_and_cause(tmp_path, change, message):
    with pytest.raises(BadFile, match=r"s\.jsonl, line 3: ") as fault:
        read(tmp_path, '{"workflow": "a"}\n\n' + json.dumps({"workflow": "a"} | change))
    assert message in str(fault.value)
    assert str(fault.value).isprintable()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\ufeff \r\n", "is empty"),
        ("[]", "line 1: a scenario is an object, not a list"),
        ("{}", "line 1: workflow: this field is required"),
        ('{"workflow":\n {"seq": ["a",\n', "line 2, column 15: the JSON is cut off"),
        ('{"workflow":\n "a', "line 2, column 2: the JSON is cut off"),
        ('{"workflow": "a"}\n{"workflow": "a"}', "line 2, column 1: more follows"),
        ("{'workflow': 1}", "line 1, column 2: invalid JSON"),
        ('{"workflow": {"seq": [],\n"s\\u0065q": []}}', "line 2: workflow.seq: duplicate key"),
        ('{"name": "[{,",\n"workflow": {"par": [\n"a",\n1]}}', "line 4: workflow.par[1]: "),
        ('{"workflow": "a", "steps": [\n{"do": "start"},\n{"do": "call"}]}', "line 3: steps[1]"),
        ('{"workflow": NaN}', "not NaN"),
        pytest.param('{"workflow": ' + "9" * 5000 + "}", "too many digits", id="digits"),
        pytest.param("[" * 1_000_000, "nested too deeply", id="nesting"),
        (b'\n{"workflow": "caf\xe9"}', "line 2: byte 0xE9 is not UTF-8"),
        (codecs.BOM_UTF16_LE + b"{\0}", "cut off inside a UTF-16-LE character"),
        (b"{}\n\0\0", "line 2: a NUL character"),
    ],
)
def test_damaged_text(tmp_path, content, message):
    with pytest.raises(BadFile, match=r"s\.json") as fault:
        read(tmp_path, content, "s.json")
    assert message in str(fault.value)


def test_files_that_cannot_be_read(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    (tmp_path / "loop").symlink_to("loop")
    for name, cause in [
        ("absent", "no such file"),
        ("", "directory"),
        ("loop", "cannot be read"),
        ("huge", "limit is 64 MB"),
    ]:
        with pytest.raises(BadFile, match=cause):
            read_text(tmp_path / name)


@pytest.mark.parametrize(
    ("start", "opening", "leaf"),
    [
        ('{"workflow":', '{"seq":[', '"a"'),
        ('{"workflow":"a","policy":', '{"all":[', "null"),
    ],
)
def test_the_nesting_limit(start, opening, leaf):
    def nest(levels):
        return parse_scenario(start + opening * levels + leaf + "]}" * levels + "}", "file")

    assert nest(MAX_NESTING_LEVELS).workflow is flow.call("a")
    for levels in (MAX_NESTING_LEVELS + 1, 50_000):
        with pytest.raises(BadFile, match="the limit is 400 levels") as fault:
            nest(levels)
        assert len(str(fault.value)) < 200


def places(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def test_any_wrong_value_or_key_is_read_or_refused():
    refused = 0
    scenario = copy.deepcopy(FULL)
    for holder, key in places(scenario):
        original = holder[key]
        for wrong in (None, True, -1, 1.5, "", "\ud800", "\0", [], [[]], {}, {"\ud800": {}}):
            holder[key] = wrong
            try:
                parse_scenario(json.dumps(scenario, indent=refused % 2 or None), "file")
            except BadFile as fault:
                assert str(fault).isprintable()
                refused += 1
            else:
                assert wrong in (None, True, "", [], [[]], {})
        holder[key] = original
        if (
            isinstance(original, dict)
            and "dfa" not in original
            and key not in ("actions", "labels")
        ):
            original["surprise"] = 1
            with pytest.raises(BadFile, match="surprise"):
                parse(scenario)
            del original["surprise"]
    assert refused > 800


def test_damaged_bytes_are_read_or_refused(tmp_path):
    chance, refused = random.Random(1), 0
    for _ in range(600):
        text = json.dumps(FULL, indent=chance.choice([None, 1]), ensure_ascii=False)
        data = bytearray(text.encode(chance.choice(["utf-8", "utf-8", "utf-16"])))
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(data) + 1)
            other = chance.choice([b"", chance.randbytes(2), data[at - 20 : at], b'"', b"\\", b"]"])
            data[at : at + chance.choice([0, 1, 2, 20, 2000])] = other
        try:
            assert read(tmp_path, bytes(data), chance.choice(["s.json", "s.jsonl", "s"]))
        except BadFile as fault:
            assert str(fault).startswith(str(tmp_path))
            refused += 1
    assert refused > 500
