"""`help()` tells a user all they need: every argument is explained, and every example runs."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import onceward
from onceward.api.offline import Verdict
from onceward.api.run_context import RunContext
from onceward.runtime.clock import Clock
from tests.compatibility import surface

CORE = ("onceward", "onceward.edits", "onceward.testing", "onceward.turns")
RETURNED = {"Verdict": Verdict, "RunContext": RunContext, "Clock": Clock}
"""Users are given these and never import them."""
FORWARDING = {"Run.call", "AsyncRun.call", "langchain.OncewardMiddleware.tool_node"}
FORWARDING |= {f"{kind}.{name}" for kind in ("Plan", "AsyncPlan") for name in ("call", "queue")}
"""Their `**kwargs` are not ours to list: they go unchanged to a tool, or to LangGraph's class."""
WITH_EXAMPLE = """
    Proxy.once Proxy.when_meant Proxy.every_time
    Proxy Proxy.tool Proxy.run Proxy.recover Proxy.approvals Run.checkpoint Run.restore
    Run.restore_live Run.fork_choice Run.fork_parallel Run.merge_select Run.merge_join Run.extend
    Run.check Run.call Run.acknowledge Run.resolve Run.release Run.turn Run.plans
    Run.undo Authority Rule
    TransitionSystem at_most automaton before budget check exclusive http_rejected idempotency_key
    one_of par results seq step traces verify crash_test movable_clock
""".split()  # noqa: SIM905


def is_ours(value):
    return getattr(value, "__module__", "").startswith("onceward")


def members(name, kind):
    """The methods and properties that we define, except those that fill in a framework's hook."""
    hooks = {each for base in kind.__mro__ if not is_ours(base) for each in vars(base)}
    own = {each for base in kind.__mro__ if is_ours(base) for each in vars(base)}
    for member in sorted(each for each in own - hooks if not each.startswith("_")):
        value = getattr(kind, member, None)
        if isinstance(value, property) or (inspect.isroutine(value) and is_ours(value)):
            yield f"{name}.{member}", value


def exported(modules):
    for module in map(importlib.import_module, modules):
        prefix = "" if module.__name__ in CORE else f"{module.__name__.rpartition('.')[2]}."
        for name in module.__all__:
            yield prefix + name, getattr(module, name)


def documented(named):
    for name, value in named:
        if is_ours(value) and (inspect.isclass(value) or inspect.isfunction(value)):
            yield name, value
            yield from members(name, value) if inspect.isclass(value) else ()


ADAPTERS = [name for name in surface.MODULES if name not in (*CORE, *surface.missing_modules())]
CORE_API = dict(documented([*exported(CORE), *RETURNED.items()]))
API = CORE_API | dict(documented(exported(ADAPTERS)))


def parameters(value):
    if isinstance(value, property):
        return []
    if inspect.isclass(value):
        constructors = (value.__init__, getattr(value, "_make", None) and value)
        made_by_us = value.__name__ in {
            "Run",
            "AsyncRun",
            "Turn",
            "OpenTurn",
            "Exchange",
            "Handoff",
            *("Plan", "Plans", "AsyncPlan", "AsyncPlans"),
            *RETURNED,
        }
        if made_by_us or not any(map(is_ours, constructors)):
            return []
    return [each for each in inspect.signature(value).parameters.values() if each.name != "self"]


def faults(name, value):
    text = inspect.cleandoc(value.__doc__ or "")
    if not text or text.startswith(f"{name}("):  # A dataclass makes up one of that form.
        yield "has no docstring"
    if inspect.isclass(value) and is_ours(value.__init__):
        text += f"\n{inspect.cleandoc(value.__init__.__doc__ or '')}"
    entries = " ".join(re.findall(r"^ {4}([\w*, ]+):", text, re.M))
    explained = set(re.findall(r"\w+", entries)) | set(re.findall(r"`\**(\w+)", text))
    for each in parameters(value):
        if each.kind is each.VAR_KEYWORD and name not in FORWARDING:
            yield f"hides its keywords in **{each.name}"
        elif each.name not in explained:
            yield f"does not explain {each.name}"


def test_every_public_callable_names_and_explains_its_arguments():
    assert [f"{name} {fault}" for name, value in API.items() for fault in faults(name, value)] == []


def test_that_check_notices_what_is_missing():
    def careless(order, cents, **options):
        """Pay for the order, in cents.

        Args:
            order: Which one.
        """

    assert list(faults("careless", careless)) == [
        "does not explain cents",
        "hides its keywords in **options",
    ]


def test_the_main_callables_have_examples():
    assert [name for name in WITH_EXAMPLE if ">>>" not in API[name].__doc__] == []


EXAMPLES = {
    name: value.__doc__
    for name, value in API.items()
    if ">>>" in (value.__doc__ or "") and not name.startswith("AsyncRun.")
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs_after_the_packages_own(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = f"{inspect.cleandoc(onceward.__doc__)}\n\n{inspect.cleandoc(EXAMPLES[name])}"
    names = {"__name__": "example", **dict(exported(CORE))}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    report = []
    try:
        runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
        runner.run(example, out=report.append, clear_globs=False)
    finally:
        example.globs["proxy"].close()
    assert not report, "".join(report)


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    in_code = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    names = {*CORE_API, *dict(exported(CORE))}
    assert sorted(name for name in names if name.rpartition(".")[2] not in in_code) == []
