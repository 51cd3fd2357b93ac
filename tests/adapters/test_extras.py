"""Each adapter needs only its own extra, and promises only one name."""

import importlib
import sys

import pytest

import onceward

NEEDS = {
    "anthropic": {"anthropic"},
    "langchain": {"langchain", "langchain_core", "langgraph", "jsonschema", "referencing"},
    "openai": {"openai"},
    "openai_agents": {"agents", "openai", "mcp", "jsonschema", "referencing"},
    "pydantic_ai": {"pydantic_ai", "jsonschema", "referencing"},
    "mcp.gateway": {"mcp", "jsonschema", "referencing"},
}


@pytest.mark.parametrize("adapter", NEEDS)
def test_an_adapter_imports_without_the_other_frameworks(monkeypatch, adapter):
    name = f"onceward.adapters.{adapter}"
    importlib.import_module(name)  # What its framework imports is the framework's affair.
    absent = set().union(*NEEDS.values()) - NEEDS[adapter]
    monkeypatch.setattr(onceward, "adapters", onceward.adapters)
    with monkeypatch.context() as patch:
        for each in list(sys.modules):
            if each.startswith("onceward.adapters"):
                patch.delitem(sys.modules, each)
        for each in {*absent, *(m for m in sys.modules if m.partition(".")[0] in absent)}:
            patch.setitem(sys.modules, each, None)
        module = importlib.import_module(name)
    assert adapter.startswith("mcp") or len(module.__all__) == 1
