import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import onceward
from tests.compatibility.surface import missing_modules, surface


def pinned(file):
    absent = tuple(f"{name}." for name in missing_modules())
    lines = (Path(__file__).parent / file).read_text().splitlines()
    return [line for line in lines if not line.removeprefix("async ").startswith(absent)]


def parameters(line):
    """A pinned signature's name, and for each parameter its position, kind and default."""
    name, rest = re.fullmatch(r"((?:async )?[\w.]+(?:\(\))?[\w.]*)(\(.*\))", line).groups()
    given = ast.parse(f"def f{re.sub(r'<[^>]*>', 'OBJECT', rest)}: ...").body[0].args
    ordered = [*given.posonlyargs, *given.args]
    defaults = [None] * (len(ordered) - len(given.defaults)) + given.defaults
    found = {
        each.arg: (index, each in given.posonlyargs, default and ast.unparse(default))
        for index, (each, default) in enumerate(zip(ordered, defaults, strict=True))
    }
    for each, default in zip(given.kwonlyargs, given.kw_defaults, strict=True):
        found[each.arg] = (None, False, default and ast.unparse(default))
    if given.vararg:
        found["*"] = (len(ordered), True, None)
    return name, found


def has_only_grown(old, new):
    """Whether `new` has each of the old parameters as it was, and requires no other."""
    (name, before), (new_name, after) = parameters(old), parameters(new)
    added = after.keys() - before.keys()
    return name == new_name and before.items() <= after.items() and all(after[p][2] for p in added)


def test_the_public_interface_is_the_pinned_one():
    """A line of surface.txt may gain an optional parameter. None may ever be removed."""
    assert surface() == pinned("surface.txt")


def test_the_interface_of_the_first_release_has_only_grown():
    today = surface()
    signatures = [line for line in today if line.endswith(")")]
    for line in set(pinned("surface-0.1.txt")) - set(today):
        assert line.endswith(")") and any(has_only_grown(line, each) for each in signatures), line
        if "**run" in line:  # These were passed on to `proxy.run`, and are now spelt out.
            spelt = line.replace("**run", "workflow=None, policy=None, rules=None, authority=None")
            assert any(has_only_grown(spelt, each) for each in signatures), line


@pytest.mark.parametrize(
    "new", ["f(a, *, c=2)", "f(a, b=2, *, c=2)", "f(b, a=1, *, c=2)", "f(a, b=1, *, c=2, d)"]
)
def test_a_changed_signature_has_not_only_grown(new):
    assert has_only_grown("f(a, b=1, *, c=2)", "f(a, b=1, *, c=2, d=3)")
    assert not has_only_grown("f(a, b=1, *, c=2)", new)


def test_the_manual_names_every_public_name():
    words = set(re.findall(r"\w+", (Path(__file__).parents[2] / "docs" / "api.md").read_text()))
    methods = [name for name in {*dir(onceward.Run), *dir(onceward.Proxy)} if name[0] != "_"]
    assert {*onceward.__all__, *methods} <= words


def test_importing_onceward_loads_no_framework_or_optional_library():
    code = "import sys, onceward; print(*sys.modules)"
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = {name.partition(".")[0] for name in said.stdout.split()}
    heavy = (
        "agents click jinja2 langchain langchain_core langgraph mcp openai opentelemetry psycopg"
    )
    assert "onceward" in loaded
    assert loaded.isdisjoint([*heavy.split(), "pydantic_ai", "pytest", "rich"])
