"""The public interface as text. `python -m tests.compatibility.surface` prints it."""

import importlib
import inspect
from importlib.util import find_spec

import click

from onceward.api.offline import Verdict
from onceward.cli import main
from onceward.decisions.tool import Tool

MODULES = {
    "onceward": None,
    "onceward.edits": None,
    "onceward.testing": None,
    "onceward.turns": None,
    "onceward.adapters.adk": "google.adk",
    "onceward.adapters.agent_framework": "agent_framework",
    "onceward.adapters.anthropic": "anthropic",
    "onceward.adapters.base": None,
    "onceward.adapters.claude_agent": "tree_sitter_bash",
    "onceward.adapters.generic": None,
    "onceward.adapters.langchain": "langchain",
    "onceward.adapters.openai": "openai",
    "onceward.adapters.openai_agents": "agents",
    "onceward.adapters.pydantic_ai": "pydantic_ai",
}


def call(name, function):
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    prefix = "async " * inspect.iscoroutinefunction(function)
    return f"{prefix}{name}{inspect.Signature(parameters)}"


def members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("onceward")]
    if issubclass(kind, Exception):
        yield f"{name}: {kind.__mro__[1].__name__.replace('_WithFields', 'OncewardError')}"
    if not name.endswith(("Run", "turns.Turn", "OpenTurn", "Exchange", "Handoff")) and any(
        "__init__" in vars(base) for base in own
    ):
        yield call(name, kind.__init__)
    for member in sorted({each for base in own for each in vars(base) if each[0] != "_"}):
        value = getattr(kind, member)
        if callable(value):
            yield call(f"{name}.{member}", value)
        elif isinstance(value, property):
            yield f"{name}.{member}"


def module_surface(name):
    module = importlib.import_module(name)
    for public in module.__all__:
        value, full = getattr(module, public), f"{name}.{public}"
        if inspect.isclass(value):
            yield from members(full, value)
        else:
            yield call(full, value) if inspect.isfunction(value) else full


def commands(group=main, words="onceward"):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        for parameter in command.params:
            yield f"$ {words} {name} {' '.join(parameter.opts)}"
        if isinstance(command, click.Group):
            yield from commands(command, f"{words} {name}")


def is_installed(module):
    """`find_spec` raises if the package around a module is missing too."""
    return find_spec(module.partition(".")[0]) and find_spec(module)


def missing_modules():
    return [
        name for name, framework in MODULES.items() if framework and not is_installed(framework)
    ]


def surface():
    lines = [
        line for name in MODULES if name not in missing_modules() for line in module_surface(name)
    ]
    lines.append(call("onceward.Proxy.tool", Tool))
    lines += members("onceward.check()", Verdict)
    return [*lines, *commands()]


if __name__ == "__main__":
    print("\n".join(surface()))
