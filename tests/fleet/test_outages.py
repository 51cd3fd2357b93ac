"""Postgres restarts and lost connections, through the public API."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from onceward import Denied, InDoubt, NotSent, Proxy, StoreError
from onceward.store import limits
from tests.store.journals import eventually
from tests.store.postgres_server import execute
from tests.store.relay import Relay

SENDER_LOCKS = """
    SELECT FROM pg_locks JOIN pg_database ON database = pg_database.oid
    WHERE locktype = 'advisory' AND datname = current_database()
"""


@pytest.fixture
def relay(postgres_server):
    with Relay(postgres_server) as relay:
        yield relay


@pytest.fixture
def remote(postgres_url, relay):
    """A proxy whose connections can be cut."""
    with Proxy(relay.url(postgres_url)) as proxy:
        yield proxy


@pytest.fixture
def direct(postgres_url):
    with Proxy(postgres_url) as proxy:
        yield proxy


def call(proxy, *arguments):
    with proxy.run("order") as run:
        return run.call("pay", *arguments).value


def statuses(proxy):
    with proxy.run("order") as run:
        return [action.status for action in run.actions()]


def kinds(proxy):
    with proxy.run("order") as run:
        return [entry.kind for entry in run.history()]


def test_a_run_goes_on_through_server_restarts(postgres_server, direct, world):
    @direct.tool(key="name")
    def pay(name: str) -> str:
        if name == "during":
            postgres_server.restart("immediate")
        return world.do(name)

    with direct.run("order") as run:
        pay("before")
        postgres_server.restart()
        pay("during")
        run.restore("start")
        assert [pay(name) for name in ("before", "during", "after")] == world.effects()
    direct.close()
    assert statuses(direct) == ["succeeded"] * 3


MARKERS = {"new": b"laptop", "settle": b"receipt", "restore": b"restore"}
"""Bytes that first pass the relay in the commit of each entry."""


@pytest.mark.parametrize("lose", ["request", "reply"])
@pytest.mark.parametrize("commit", MARKERS)
def test_a_commit_whose_connection_drops_lands_once(remote, direct, relay, world, commit, lose):
    remote.tool(lambda item: world.do(item) and "receipt", name="pay")
    with remote.run("order") as run:
        relay.trap(MARKERS[commit], lose)
        assert run.call("pay", "laptop").value == "receipt"
        run.restore("start")
        assert relay.sprung.wait(30)
        if lose == "request":
            relay.deliver()
        assert run.call("pay", "laptop").replayed
    landed = [kind.split("_")[0] for kind in kinds(direct)]
    assert landed == ["start", "new", "settle", "restore", "reuse"]
    assert world.effects() == ["laptop"]


@pytest.mark.parametrize("lose", ["request", "reply"])
def test_a_tool_does_not_run_on_an_unconfirmed_commit(
    remote, direct, relay, world, monkeypatch, lose
):
    remote.tool(world.do, name="pay")
    with remote.run("order") as run:
        with monkeypatch.context() as patch:
            patch.setattr(limits, "WAIT_SECONDS", 0.2)
            relay.trap(MARKERS["new"], lose, then_refuse=True)
            with pytest.raises(StoreError, match="may have been committed"):
                run.call("pay", "laptop")
        eventually(lambda: ("new" in kinds(direct)) == (lose == "reply"))
        assert world.effects() == []
        relay.refusing = False
        eventually(lambda: _answers(run))
        assert run.call("pay", "laptop").value == "laptop"
        if lose == "request":
            relay.deliver()
    assert (statuses(direct), world.effects()) == (["succeeded"], ["laptop"])


def _answers(run):
    with contextlib.suppress(StoreError):
        return run.history()


class CutOff:
    """`remote` is inside its tool and has lost its lock. `direct` has the same tool."""

    def __init__(self, remote, direct, relay, world):
        self._remote, self._direct, self._relay, self._world = remote, direct, relay, world
        self._inside, self._free = threading.Event(), threading.Event()

    @contextlib.contextmanager
    def __call__(self, *, effect_first=False, **options):
        world = self._world
        act = world.do_once if options.get("idempotent") else world.do_tagged

        def slow(name: str) -> str:
            if effect_first:
                act(name)
            self._inside.set()
            self._free.wait(30)
            if not effect_first:
                act(name)
            return "late"

        def prompt(name: str) -> str:
            act(name)
            return "resent"

        self._remote.tool(slow, name="pay", **options)
        self._direct.tool(prompt, name="pay", **options)
        with ThreadPoolExecutor(1) as pool:
            self._sending = pool.submit(call, self._remote, "a")
            try:
                assert self._inside.wait(30)
                self._relay.refusing = True
                self._relay.cut()
                eventually(lambda: statuses(self._direct) == ["in_doubt"])
                yield self
            finally:
                self._relay.refusing = False
                self._free.set()

    def finish(self, reconnect=True):
        """Let the tool end, and give what its caller gets."""
        self._relay.refusing = not reconnect
        self._free.set()
        return self._sending.result(30)


@pytest.fixture
def cut_off(remote, direct, relay, world):
    return CutOff(remote, direct, relay, world)


def stored_results(proxy):
    with proxy.run("order") as run:
        return [each.value for each in run.history() if each.value and each.kind != "new"]


@pytest.mark.parametrize("reconciles", [False, True])
def test_a_lost_sender_is_not_repeated_and_its_result_is_kept(cut_off, direct, world, reconciles):
    with cut_off(reconcile=world.look_up if reconciles else None) as sender:
        for _ in range(2):
            with pytest.raises(InDoubt):
                call(direct, "a")
        assert len(direct.recover()) == 1
        assert world.effects() == []
        assert sender.finish() == "late"
    assert call(direct, "a") == "late"
    assert (world.effects(), direct.recover()) == (["a"], [])


@pytest.mark.parametrize("way", ["reconcile", "idempotent", "resolve"])
def test_a_late_result_is_recorded_and_overwrites_nothing(cut_off, remote, direct, world, way):
    options, first = {
        "reconcile": ({"reconcile": world.look_up}, "a"),
        "idempotent": ({"idempotent": True}, "resent"),
        "resolve": ({}, "by hand"),
    }[way]
    with cut_off(effect_first=True, **options) as sender:
        if way == "resolve":
            with direct.run("order") as run:
                run.resolve(run.actions()[0], first)
        assert call(direct, "a") == first
        assert sender.finish() == "late"
    assert call(direct, "a") == call(remote, "a") == first
    assert stored_results(direct) == [first, "late"]
    assert world.effects() == ["a"]


def test_a_late_result_corrects_a_mistaken_not_sent(cut_off, direct, world):
    with cut_off() as sender, direct.run("order") as run:
        run.resolve(run.actions()[0], NotSent())
        sender.finish()
    assert (call(direct, "a"), world.effects()) == ("late", ["a"])


def test_a_late_result_that_lands_during_reconcile_is_kept(cut_off, direct, world):
    def too_early(name: str) -> str:
        cut_off.finish()
        raise NotSent

    with cut_off(reconcile=too_early):
        assert call(direct, "a") == "late"
    assert (statuses(direct), world.effects()) == (["succeeded"], ["a"])


def test_a_sender_that_regains_its_lock_cannot_be_resolved(
    cut_off, direct, relay, world, postgres_url
):
    with cut_off(reconcile=world.look_up) as sender, direct.run("order") as run:
        with pytest.raises(InDoubt) as doubt:
            call(direct, "a")
        relay.refusing = False
        eventually(lambda: len(execute(postgres_url, SENDER_LOCKS)) == 2)
        with pytest.raises(Denied, match="still running"):
            run.resolve(doubt.value.action, NotSent())
        assert sender.finish() == "late"
    assert (call(direct, "a"), world.effects()) == ("late", ["a"])


def test_a_result_outlasts_an_outage_that_outlasts_its_call(cut_off, direct, world, monkeypatch):
    monkeypatch.setattr(limits, "WAIT_SECONDS", 0.2)
    with cut_off() as sender:
        assert sender.finish(reconnect=False) == "late"
        assert statuses(direct) == ["in_doubt"]
    eventually(lambda: statuses(direct) == ["succeeded"])
    assert (call(direct, "a"), world.effects()) == ("late", ["a"])
