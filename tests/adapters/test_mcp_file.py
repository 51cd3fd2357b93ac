"""The gateway's file, however it was saved and however it is damaged."""

import codecs
import unicodedata

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from onceward import at_most, automaton, before, exclusive, one_of, par, results, seq, step, traces
from onceward.adapters.mcp.cli import main
from onceward.adapters.mcp.config import load
from onceward.files.text import BadFile

BASE = 'store = "r.db"\nrun.id = "r"\nupstream.command = ["shop"]\n'
SAMPLE = """\
# Crème brûlée [{ "
store = "données.db"

[upstream]
url = "http://127.0.0.1:1/mcp"
headers = { X-Shop = 'a.b.c' }
timeout = 2.5

[listen]
port = 0

[run]
meta = "café/run"
prefix = \"""zoë:\"""

[tools."régler"]
key = ["numéro"]
label = "régler:{fournisseur}"
idempotent = 3600
idempotency_key = { header = "Idempotency-Key" }
on_error = "failed"

[workflow]
seq = ["approve", { choice = ["régler:L", "régler:R"] }]

[[policy]]
at_most = 1
of = ["régler:*"]
"""


def check(file):
    return CliRunner().invoke(main, [str(file), "--check", "--offline"])


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("g.toml", codecs.BOM_UTF8 + SAMPLE.encode()),
        ("g.toml", SAMPLE.encode("utf-16")),
        ("g.toml", SAMPLE.replace("\n", "\r\n").encode("utf-16-be")),
        ("g.toml", SAMPLE.replace("\n", "\r\n").encode()),
        ("g.toml", ("\n \n" + SAMPLE.replace("\n", "\n\n\t\n")).encode()),
        ("g.toml", SAMPLE.rstrip().encode()),
        ("PASSERELLE É.TOML", SAMPLE.encode()),
    ],
    ids=["bom", "utf-16", "utf-16-be", "crlf", "blank lines", "no last newline", "name"],
)
def test_it_reads_the_same_however_it_was_saved(tmp_path, name, data):
    (tmp_path / "plain.toml").write_text(SAMPLE, encoding="utf-8")
    (tmp_path / name).write_bytes(data)
    plain, variant = load(str(tmp_path / "plain.toml")), load(str(tmp_path / name))
    assert vars(variant) == vars(plain) | {"name": variant.name}
    assert variant.store == str(tmp_path / "données.db")
    assert variant.tools["régler"].key == ["numéro"]


def test_accents_name_the_same_run_and_tools_however_they_are_typed(tmp_path):
    file = tmp_path / "gateway.toml"
    file.write_text(SAMPLE, encoding="utf-8")
    joined = load(str(file))
    file.write_text(unicodedata.normalize("NFD", SAMPLE), encoding="utf-8")
    assert vars(load(str(file))) | {"store": joined.store} == vars(joined)


BAD = {
    "empty": ("", "the file is empty"),
    "comments": ("# nothing\n", "the file is empty"),
    "cut in a string": (SAMPLE[:-5], "line 28: the file is cut off"),
    "cut in a header": (BASE + "[tools.pa", "line 4: the file is cut off"),
    "cut before a table": ('store = "r.db"\n', "upstream: this field is required"),
    "syntax": (BASE + "tools = = 1\n", "line 4, column 9: invalid TOML"),
    "twice": (BASE + 'store = "s.db"\n', "line 4"),
    "bare accent": (BASE + "[tools.régler]\n", "goes in quotes"),
    "backslash": (BASE + 'upstream.cwd = "C:\\Users"\n', "single quotes"),
    "misspelt": (BASE + "polcy = []", 'polcy: unknown field; did you mean "policy"?'),
    "misspelt option": (BASE + "tools.a.kye = 'b'", "tools.a.kye: unknown field; did you"),
    "misspelt place": (BASE + "tools.a.idempotency_key.arg = 'b'", "key.arg: unknown field"),
    "misspelt clause": (BASE + "[[policy]]\natmost = 1", "policy[0].atmost: unknown field"),
    "misspelt flow": (BASE + "workflow.seq = [{ chioce = [] }]", 'did you mean "choice"?'),
    "misspelt value": (BASE + "tools.a.on_error = 'fail'", 'did you mean "failed"?'),
    "text for a flag": (BASE + "tools.a.effect = 'false'", "expected true or false"),
    "text for a table": (BASE + "tools = 'a'", 'tools: expected a table, not "a"'),
    "date": (BASE + "run.prefix = 2026-01-01", "run.prefix: no field takes a date"),
    "nan": (BASE + "upstream.timeout = nan", "expected a number of seconds"),
    "two runs": (BASE + "run.meta = 'a'", "run: give exactly one of"),
    "header on stdio": (BASE.replace("run.id", "run.header"), "stdio has no headers"),
    "two upstreams": (BASE + "upstream.url = 'http://a'", "upstream: give exactly one of"),
    "url": (BASE.replace('command = ["shop"]', 'url = "a:b"'), "upstream.url: expected an http"),
    "variable": (BASE + "upstream.env.A = '${NOT_SET_HERE}'", '"NOT_SET_HERE" is not set'),
    "pointless option": (BASE + "tools.a = { effect = false, key = 'b' }", "key means nothing"),
    "key and repeat": (BASE + "tools.a = { repeat = true, key = 'b' }", "leave out key"),
    "ignored key": (BASE + "tools.a = { ignore = 'b', key = 'b' }", "'b' is ignored"),
    "label": (BASE + "tools.a.label = 'a:{'", "tools.a: "),
    "count": (
        BASE + "policy = [{ at_most = -1, of = ['a'] }]",
        "at_most: a count cannot be negative",
    ),
    "no labels": (BASE + "policy = [{ at_most = 1 }]", "policy[0].of: this field is required"),
    "impossible": (BASE + "workflow = 'a'\npolicy = [{ at_most = 0, of = ['a'] }]", "workflow: "),
    "repeat": (BASE + "tools.a.repeat = 'Auto'", 'expected true, false, "auto" or "always"'),
    "key for always": (BASE + "tools.a = { repeat = 'always', key = 'b' }", "leave out key"),
    "command line": (BASE.replace('["shop"]', '"npx shop"'), "expected a list of words"),
    "unkeyed sharing": (BASE + "tools.a.shared = true", "tools.a: "),
    "approval": (BASE + "tools.a.approval = 'cents > 5'", "tools.a.approval: expected true, or"),
    "unseen amount": (
        BASE + "tools.a = { ignore = 'b', approval = { argument = 'b.c', above = 1 } }",
        "is ignored",
    ),
    "budget": (
        BASE + "policy = [{ budget = nan, argument = 'b', of = ['a'] }]",
        "policy[0].budget: expected a number",
    ),
    "scope": (
        BASE + "run.scope.heder = 'a'",
        'run.scope.heder: unknown field; did you mean "header"?',
    ),
    "huge": (BASE + "#" * 2**21, "too large"),
    "long number": (BASE + "listen.port = " + "9" * 10_000, "too many digits"),
    "long hex": (BASE + "listen.port = 0x" + "f" * 10_000, "listen.port: the number is too large"),
    "deep lists": (BASE + "policy = " + "[" * 500_000, "line 4: nested too deeply"),
    "deep tables": (BASE + "workflow = " + "{seq=[" * 50_000, "line 4: nested too deeply"),
    "deep keys": (BASE + "a." * 400_000 + "a = 1", "line 4: nested too deeply"),
    "deep quoted keys": (BASE + "[" + '"a".' * 200_000 + "a]", "line 4: nested too deeply"),
    "open quotes": (BASE + 'a = "' + '\\"' * 400_000, "line 4"),
    "escape codes": (BASE + '"\\u001b[2J" = 1', "unknown field"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_gets_exit_2_and_its_cause(tmp_path, name):
    text, cause = BAD[name]
    file = tmp_path / "gateway.toml"
    file.write_text(text, encoding="utf-8")
    result = CliRunner().invoke(main, [str(file)])
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith(f"onceward-mcp: {file}") and cause in result.stderr
    assert result.stderr[:-1].isprintable() and len(result.stderr) < 600


PIECES = [*"[]{}\"'=.,#\n\\*", "true", "-1", "1e999", "1979-05-27", "[]", "{}", '""', "\0", "é"]
VALUES = ["1", "true", '""', '"{"', "[]", "{}", "[[]]", "[{}]", '["*"]', "{ a = 1 }", "07:32:00"]


@st.composite
def damaged(draw):
    lines = SAMPLE.splitlines(keepends=True)
    n = draw(st.sampled_from([n for n, line in enumerate(lines) if " = " in line]))
    if draw(st.booleans()):
        lines[n] = f"{lines[n].partition(' = ')[0]} = {draw(st.sampled_from(VALUES))}\n"
        return "".join(lines).encode()
    data = SAMPLE.encode(draw(st.sampled_from(["utf-8", "utf-8", "utf-16"])))
    start = draw(st.integers(0, len(data)))
    end = draw(st.sampled_from([start, start + 1, start + 7, len(data)]))
    piece = draw(st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=3))
    return data[:start] + piece + data[end:]


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(damaged())
def test_damage_is_reported_and_never_crashes(tmp_path_factory, data):
    file = tmp_path_factory.getbasetemp() / "damaged.toml"
    file.write_bytes(data)
    try:
        config = load(str(file))
    except BadFile as error:
        assert str(error).startswith(str(file))
    else:
        assert config.store and config.upstream.url


def test_every_form_of_workflow_and_policy(tmp_path):
    file = tmp_path / "gateway.toml"
    file.write_text(
        BASE
        + """
        workflow.seq = [
            { par = ["a", { step = "a", name = "again" }] },
            { choice = ["b", "c"] },
            { results = [{ calls = ["d", "e"], order = [["d", "e"]] }, { calls = ["f"] }] },
        ]
        policy = [
            { at_most = 2, of = ["a"] },
            { before = ["a", "b"] },
            { exclusive = ["b", "c"] },
            { dfa = { start = "q", next.q."*" = "q" } },
            { traces = [["*", "*", "*", "*", "*"]] },
        ]
        """
    )
    assert load(str(file)).run_options == {
        "workflow": seq(
            par("a", step("a", "again")), one_of("b", "c"), results([("d", "e")], ["f"])
        ),
        "policy": [
            at_most(2, "a"),
            before("a", "b"),
            exclusive("b", "c"),
            automaton("q", {"q": {"*": "q"}}),
            traces(["*"] * 5),
        ],
    }


def test_a_policy_may_be_written_as_in_a_scenario(tmp_path):
    file = tmp_path / "gateway.toml"
    file.write_text(
        BASE + 'policy.all = [{ all = [{ before = ["a", "b"] }] }, { exclusive = ["c"] }]'
    )
    assert load(str(file)).run_options["policy"] == [before("a", "b"), exclusive("c")]


def test_secrets_come_from_the_environment_and_are_not_shown(tmp_path, monkeypatch):
    monkeypatch.setenv("SHOP_SECRET", "hunter2")
    file = tmp_path / "gateway.toml"
    file.write_text(SAMPLE.replace("a.b.c", "Bearer ${SHOP_SECRET}"), encoding="utf-8")
    config, result = load(str(file)), check(file)
    assert config.upstream.headers == {"X-Shop": "Bearer hunter2"}
    assert result.exit_code == 0 and "hunter2" not in result.output + repr(config)
