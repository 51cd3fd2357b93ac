"""The floor and the two peers. Each gives a function that makes `calls` calls in each of `runs`."""

import asyncio
import contextlib
import itertools
import os
import sqlite3

os.environ["LANGSMITH_TRACING"] = "false"


@contextlib.asynccontextmanager
async def floor(folder):
    """Raw sqlite3 with two durable commits a call, and nothing else."""
    with contextlib.closing(sqlite3.connect(folder / "floor.db", isolation_level=None)) as db:
        db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
            "CREATE TABLE entries (run TEXT, position INT, body BLOB, PRIMARY KEY (run, position))"
        )
        positions = itertools.count()

        async def work(runs, calls):
            for _ in range(2 * runs * calls):
                db.execute(
                    "INSERT INTO entries VALUES ('run', ?, ?)", (next(positions), bytes(250))
                )

        yield work


@contextlib.asynccontextmanager
async def langgraph(folder):
    """One task a call. Its one commit is not awaited before the next task starts."""
    from langgraph.checkpoint.sqlite.aio import AsyncSqliteSaver
    from langgraph.func import entrypoint, task

    async with AsyncSqliteSaver.from_conn_string(str(folder / "langgraph.db")) as saver:

        @task
        async def nothing(n: int) -> int:
            return n

        @entrypoint(checkpointer=saver)
        async def agent(calls: int) -> None:
            for n in range(calls):
                await nothing(n)

        threads = itertools.count()

        async def work(runs, calls):
            configs = [{"configurable": {"thread_id": str(next(threads))}} for _ in range(runs)]
            await asyncio.gather(*(agent.ainvoke(calls, config) for config in configs))

        yield work


@contextlib.asynccontextmanager
async def dbos(folder):
    """One step a call, committed once, after the effect."""
    from dbos import DBOS

    url = f"sqlite:///{folder / 'dbos.db'}"
    DBOS(config={"name": "bench", "system_database_url": url, "log_level": "ERROR"})

    @DBOS.step()
    async def nothing(n: int) -> int:
        return n

    @DBOS.workflow()
    async def agent(calls: int) -> None:
        for n in range(calls):
            await nothing(n)

    async def work(runs, calls):
        await asyncio.gather(*(agent(calls) for _ in range(runs)))

    DBOS.launch()
    try:
        yield work
    finally:
        DBOS.destroy()
