"""Well-formed entries, and ways to wait, for the tests of the stores."""

import contextlib
import time

from onceward.store.interface import GENESIS, Entry, Part, chain
from onceward.store.lane import SHARED_COMMIT_APPENDS
from onceward.store.queued import QueuedStore


class Journal:
    """Writes one run, and remembers what it has built."""

    def __init__(self, store, run="run"):
        self.store = store
        self.run = run
        self.entries = []

    @property
    def last(self):
        return self.entries[-1].hash if self.entries else GENESIS

    def build(self, authorizes=None, payload=None, body=b"{}", unsettled=0, time_us=None):
        position = len(self.entries) + 1
        time_us = position if time_us is None else time_us
        digest = chain(self.last, position, "note", time_us, authorizes, unsettled, body)
        entry = Entry(position, "note", time_us, authorizes, unsettled, body, payload, digest)
        self.entries.append(entry)
        return entry

    def send(self, count=1, **fields):
        """Submit one append, without waiting for it."""
        return self.store.append(*self.part(count, **fields))

    def part(self, count=1, **fields):
        return Part(self.run, self.last, [self.build(**fields) for _ in range(count)])

    def add(self, count=1, **fields):
        assert self.send(count, **fields).result() is True
        return self

    def stored(self):
        return self.store.read(self.run, 1).result()

    def reload(self):
        self.entries = self.stored()
        return self


@contextlib.contextmanager
def held_back(store, paced=False):
    """Keep a store's writer waiting, so that what is submitted inside shares a commit.

    Unless `paced`, the writer never halves a commit again, which it decides by the clock.
    """
    if not isinstance(store, QueuedStore):
        yield
        return
    writer = store._engine.lanes[0]
    if not paced:
        writer._pace.share = lambda waiting: SHARED_COMMIT_APPENDS
    with writer.busy:
        store.delete("no such run", GENESIS)
        yield


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.005)
