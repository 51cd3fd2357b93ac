import gc
import os

import pytest

from onceward import Proxy

# Agent Framework reads these as it is imported.
os.environ.update(AGENT_FRAMEWORK_USER_AGENT_DISABLED="true", ENABLE_INSTRUMENTATION="false")


@pytest.fixture(scope="module", autouse=True)
def _frameworks_are_no_garbage():
    """A full collection would walk all five frameworks, for half a second each time."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as opened:
        yield opened


@pytest.fixture
def effects():
    """What the tools did, counted outside the proxy."""
    return []


@pytest.fixture
async def rig(tmp_path):
    """For the MCP gateway, whose SDK the other tests here need not import."""
    from tests.adapters.mcp_rig import rigged

    async with rigged(tmp_path) as rig:
        yield rig


@pytest.fixture
def commits(proxy, monkeypatch):
    """The kinds of the entries in each commit to the proxy's store."""
    store, made = type(proxy._site.engine.store), []
    append = store.append

    def counted(self, run, previous, entries):
        made.append([each.kind for each in entries])
        return append(self, run, previous, entries)

    monkeypatch.setattr(store, "append", counted)
    return made
