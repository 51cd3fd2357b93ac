"""A store that cannot be written or trusted: a `StoreError`, and no tool runs."""

import asyncio
import contextlib
import resource
import sqlite3
import tempfile
from pathlib import Path

import pytest

from onceward import NotSent, Proxy, StoreError
from onceward.store.promise import Promise
from tests.api.shop import Shop, statuses
from tests.store.processes import drop_privileges, in_child


def disk_is_full(full):
    """For a child process. No file may grow, or be written past its start."""
    _, most = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 if full else most, most))


def in_a_child(path, sync, test):
    in_child(lambda: asyncio.run(test(Shop(path, sync))))


def alter(shop, statement):
    with contextlib.closing(sqlite3.connect(shop.location)) as db, db:
        assert db.execute(statement).rowcount


BOTH = pytest.mark.parametrize("sync", [False, True], ids=["async", "sync"])


@BOTH
def test_a_full_disk_before_the_commit_runs_nothing_until_there_is_room(tmp_path, sync):
    async def test(shop):
        pay = shop.simple("pay", repeat=True)
        async with shop.run() as run:
            disk_is_full(True)
            for attempt in pay, pay, run.fork_choice:
                with pytest.raises(StoreError, match="disk is full"):
                    await attempt()
            assert shop.effects == []
            disk_is_full(False)
            assert await pay() == "pay #1"
            assert await statuses(run) == ["succeeded"]

    in_a_child(tmp_path / "store.db", sync, test)


@BOTH
def test_a_full_disk_after_the_effect_loses_no_result_and_resends_nothing(tmp_path, sync):
    async def test(shop):
        @shop.tool(idempotent=True)
        def pay() -> list[str]:
            disk_is_full(True)
            return [shop.act("pay")]

        async with shop.run() as run:
            assert await pay() == await pay() == ["pay #1"]
            (action,) = await run.actions()
            with pytest.raises(StoreError):
                await run.resolve(action, NotSent())
            disk_is_full(False)
            await shop.restart()
            assert await pay() == ["pay #1"]
        assert shop.effects == ["pay"]

    in_a_child(tmp_path / "store.db", sync, test)


def test_a_read_only_folder_is_named():
    def child():
        with Proxy(Path(folder, "warm-up.db")) as proxy, proxy.run("run"):
            drop_privileges(folder)  # The source tree may be out of the other user's reach.
        Path(folder).chmod(0o500)
        with pytest.raises(StoreError, match="read-only"), Proxy(Path(folder, "s.db")).run("run"):
            pass

    with tempfile.TemporaryDirectory() as folder:
        in_child(child)


@pytest.mark.parametrize("fault", ["text", "foreign", "newer", "cut"])
async def test_a_file_that_is_not_a_sound_store_is_refused_untouched(ashop, fault):
    if fault in ("newer", "cut"):
        async with ashop.run():
            await ashop.restart()
    if fault == "text":
        ashop.location.write_text("Dear diary. " * 100)
    elif fault == "cut":
        ashop.location.write_bytes(ashop.location.read_bytes()[:3000])
    else:
        alter(ashop, "PRAGMA user_version = 99" if fault == "newer" else "CREATE TABLE mine (x)")
    before = ashop.location.read_bytes()
    with pytest.raises(StoreError, match=r"store.db"):
        async with ashop.run():
            pass
    assert ashop.location.read_bytes() == before


@pytest.mark.parametrize(
    "change",
    [
        "DELETE FROM entries WHERE position = 2",
        "UPDATE entries SET kind = 'reuse' WHERE position = 2",
        "UPDATE entries SET body = CAST(replace(body, 'succeeded', 'unsent') AS BLOB)",
        "UPDATE entries SET body = 'text' WHERE position = 3",
        """UPDATE entries SET payload = CAST('"forged"' AS BLOB) WHERE position = 3""",
        "UPDATE entries SET payload = NULL WHERE position = 3",
    ],
)
async def test_an_altered_journal_is_neither_replayed_nor_resent(ashop, change):
    pay = ashop.simple("pay", idempotent=True)
    async with ashop.run():
        await pay()
    await ashop.restart()
    alter(ashop, change)
    for _ in range(2):
        with pytest.raises(StoreError, match=r"run 'run' is damaged at entry [23]"):
            async with ashop.run():
                await pay()
    assert ashop.effects == ["pay"]


async def test_a_journal_that_is_rolled_back_under_a_proxy_is_refused(shop):
    pay = shop.simple("pay")
    async with shop.run():
        await pay("a")
        alter(shop, "DELETE FROM entries WHERE position > 1")
        for item in "ba":
            with pytest.raises(StoreError, match="rolled back"):
                await pay(item)
    assert shop.effects == ["pay a"]


async def test_a_deleted_run_refuses_its_old_handles_and_can_start_again(shop):
    pay = shop.simple("pay")
    async with shop.run():
        await pay("a")
        alter(shop, "DELETE FROM entries")
        with pytest.raises(StoreError, match="was deleted"):
            await pay("b")
    async with shop.run():
        await pay("b")
    assert shop.effects == ["pay a", "pay b"]


async def test_recover_goes_on_past_a_damaged_run(ashop):
    pay = ashop.simple("pay", idempotent=True)
    for run_id in "ab":
        ashop.then(OSError())
        async with ashop.run(run_id) as run:
            with pytest.raises(OSError):
                await pay()
    await ashop.restart()
    alter(ashop, "UPDATE entries SET time_us = 0 WHERE run = 'a'")
    with pytest.raises(StoreError, match="run 'a' is damaged"):
        await ashop.recover()
    assert await statuses(run) == ["succeeded"]


async def test_a_store_that_refuses_every_append_is_reported_as_damaged(shop, monkeypatch):
    refused = Promise()
    refused.set_result(False)
    pay = shop.simple("pay")
    async with shop.run():
        with monkeypatch.context() as patch:
            patch.setattr(shop.proxy._site.engine.store, "append", lambda *_: refused)
            with pytest.raises(StoreError, match="shows no other in its place"):
                await pay()
        assert await pay() == "pay #1"
