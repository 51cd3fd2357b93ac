"""A service that keeps its effects in a file, so that they outlive a killed agent."""

from onceward import NotSent, idempotency_key


class World:
    def __init__(self, path):
        self._path = path
        self.clear()

    def clear(self):
        self._path.write_text("")

    def _rows(self):
        return [line.rsplit(" ", 1) for line in self._path.read_text().splitlines()]

    def effects(self):
        return [name for name, _ in self._rows()]

    def do(self, name, key="-"):
        with self._path.open("a") as file:
            file.write(f"{name} {key}\n")
        return name

    def do_once(self, name: str) -> str:
        """Honours the idempotency key."""
        key = idempotency_key()
        return name if [name, key] in self._rows() else self.do(name, key)

    def do_tagged(self, name: str) -> str:
        """Stores the idempotency key, and does not honour it."""
        return self.do(name, idempotency_key())

    def look_up(self, name: str) -> str:
        if [name, idempotency_key()] not in self._rows():
            raise NotSent
        return name
