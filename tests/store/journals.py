"""Well-formed entries for the store's tests."""

from onceward.store.journal import GENESIS, Entry, chain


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
        previous = self.last
        return self.store.append(self.run, previous, [self.build(**fields) for _ in range(count)])

    def add(self, count=1, **fields):
        assert self.send(count, **fields).result() is True
        return self

    def stored(self):
        return self.store.read(self.run, 1).result()

    def reload(self):
        self.entries = self.stored()
        return self
