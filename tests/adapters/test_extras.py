"""Each adapter needs only its own extra, and promises only one name."""

import importlib
import sys

import pytest

import onceward

NEEDS = {
    "adk": {"google.adk", "jsonschema", "referencing"},
    "agent_framework": {"agent_framework", "jsonschema", "referencing"},
    "anthropic": {"anthropic"},
    "langchain": {"langchain", "langchain_core", "langgraph", "jsonschema", "referencing"},
    "openai": {"openai"},
    "openai_agents": {"agents", "openai", "mcp", "jsonschema", "referencing"},
    "pydantic_ai": {"pydantic_ai", "jsonschema", "referencing"},
    "mcp.serve.gateway": {"mcp", "jsonschema", "referencing"},
}


def imported_without(absent, adapter, monkeypatch):
    name = f"onceward.adapters.{adapter}"
    importlib.import_module(name)  # What its framework imports is the framework's affair.
    monkeypatch.setattr(onceward, "adapters", onceward.adapters)
    within = tuple(f"{each}." for each in absent)
    with monkeypatch.context() as patch:
        for each in list(sys.modules):
            if each.startswith("onceward.adapters"):
                patch.delitem(sys.modules, each)
        for each in {*absent, *(m for m in sys.modules if m.startswith(within))}:
            patch.setitem(sys.modules, each, None)
        return importlib.import_module(name)


@pytest.mark.parametrize("adapter", NEEDS)
def test_an_adapter_imports_without_the_other_frameworks(monkeypatch, adapter):
    module = imported_without(set().union(*NEEDS.values()) - NEEDS[adapter], adapter, monkeypatch)
    assert adapter.startswith("mcp") or len(module.__all__) == 1


@pytest.mark.parametrize("adapter", ["adk", "agent_framework", "pydantic_ai"])
def test_an_adapter_names_the_extra_that_it_lacks(monkeypatch, adapter):
    for package in NEEDS[adapter] - {"referencing"}:
        with pytest.raises(ImportError, match=rf"install onceward\[{adapter.replace('_', '-')}\]"):
            imported_without({package}, adapter, monkeypatch)


def test_the_generic_wrapper_needs_no_extra(monkeypatch):
    absent = {"llama_index", "smolagents"}.union(*NEEDS.values())
    assert imported_without(absent, "generic", monkeypatch).OncewardTools
