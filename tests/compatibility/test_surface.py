import re
import subprocess
import sys
from pathlib import Path

import onceward
from tests.compatibility.surface import missing_modules, surface


def test_the_public_interface_is_the_pinned_one():
    """A line of surface.txt may gain an optional parameter. None may ever be removed."""
    pinned = (Path(__file__).parent / "surface.txt").read_text().splitlines()
    absent = tuple(f"{name}." for name in missing_modules())
    assert surface() == [
        line for line in pinned if not line.removeprefix("async ").startswith(absent)
    ]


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
