"""What the recipes' tests share. `make recipes` runs each in its own environment.

Their files are not named test_*, because `make test` does not have these frameworks.
"""

import atexit
import importlib
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from onceward import Proxy

PAGE = Path(__file__).parents[2] / "docs" / "adapters" / "generic.md"

OFFLINE = {
    "AGNO_TELEMETRY": "false",
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "CREWAI_DISABLE_TELEMETRY": "true",
    "CREWAI_DISABLE_TRACKING": "true",
    "CREWAI_DISABLE_VERSION_CHECK": "true",
    "CREWAI_TESTING": "true",
    "CREWAI_TRACING_ENABLED": "false",
    "OPENAI_API_KEY": "dummy",
    "OTEL_SDK_DISABLED": "true",
    "PYTHON_DOTENV_DISABLED": "true",
}

_reached = []


def _stay_offline(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        _reached.append(arguments)
        raise OSError("the recipes' tests use no network")


def load(*modules):
    """Import a framework with no telemetry, no network, and nothing of the user's home or keys."""
    home = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    path = os.environ["PATH"]
    os.environ.clear()
    os.environ.update(OFFLINE, HOME=home, PATH=path)
    sys.addaudithook(_stay_offline)
    return [importlib.import_module(each) for each in modules]


def recipe(heading, *, without=None, **names):
    """Run the code under that heading of the manual. `without` is a text and what replaces it."""
    code = re.search(rf"^## {heading}\n.*?^```py\n(.*?)^```", PAGE.read_text(), re.M | re.S)[1]
    if without:
        assert without[0] in code
        code = code.replace(*without)
    exec(code, names)
    return names


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as opened:
        yield opened
    assert _reached == []


def mailer(proxy, sent, repeat):
    @proxy.tool(repeat=repeat)
    def send_email(text: str) -> str:
        """Send an email."""
        sent.append(text)
        return "sent"

    return send_email
