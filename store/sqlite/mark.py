"""A note, kept outside a SQLite store, of the last entry that was committed to it.

SQLite reads its log up to the first damaged page and silently drops the rest, and it cannot tell
an old copy of a database from the current one. Either way the newest commits are the ones missing,
so a store that still has the marked entry has lost none before it.

The mark is written after its commit is on disk, and is not synced. So a power cut can leave it
behind the store or unreadable, which refuses nothing, but never ahead of it. It names an entry and
no file, so it stays true when the folder is moved or copied, and when the database is vacuumed.
"""

from __future__ import annotations

import contextlib
import os
import struct
import time
import zlib
from typing import NamedTuple

from onceward.store.limits import MAX_NAME_BYTES
from onceward.store.sqlite.locks import lock_folder, open_side_file

FILE = "created"
"""In the lock folder. That it exists, even empty, tells an emptied store from a new one."""

_CHECKSUM_BYTES = 4
_FIELDS = struct.Struct("<qq32sqH")  # Those of `Mark` after the run, then the run id's length.


class Mark(NamedTuple):
    run: str
    position: int
    time_us: int
    hash: bytes
    marked_us: int
    """When the mark was made. An entry that was copied from another store is older."""


def encode(run: str, position: int, time_us: int, digest: bytes) -> bytes:
    name = run.encode()
    data = _FIELDS.pack(position, time_us, digest, time.time_ns() // 1000, len(name)) + name
    return _checksum(data) + data


def read(path: str) -> Mark | None:
    """The mark of the store at `path`, or None if it has no whole one."""
    try:
        with open(os.path.join(lock_folder(path), FILE), "rb") as file:
            checksum, data = file.read(_CHECKSUM_BYTES), file.read(_FIELDS.size + MAX_NAME_BYTES)
    except (FileNotFoundError, NotADirectoryError):
        return None
    if len(data) < _FIELDS.size:
        return None
    position, time_us, digest, marked_us, length = _FIELDS.unpack_from(data)
    data = data[: _FIELDS.size + length]  # The end of a longer, earlier mark may follow.
    if _checksum(data) != checksum:
        return None
    return Mark(data[_FIELDS.size :].decode(), position, time_us, digest, marked_us)


def clear(path: str) -> None:
    """Forget the mark for good, if there is one. The caller holds the commit lock."""
    if read(path):
        with contextlib.closing(MarkFile(path)) as file:
            file.replace(b"")


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM_BYTES)


class MarkFile:
    """Writes a store's mark. Use it under the commit lock, which keeps the marks in order."""

    def __init__(self, path: str) -> None:
        self._descriptor = open_side_file(path, FILE)

    def advance(self, mark: bytes) -> None:
        """Never fails, since the commit has landed and the earlier mark is still true."""
        try:
            os.pwrite(self._descriptor, mark, 0)
        except OSError:
            return

    def replace(self, mark: bytes) -> None:
        """Put a mark, or none, on disk before an entry that an earlier one may name is deleted."""
        if mark:
            os.pwrite(self._descriptor, mark, 0)
        else:
            os.ftruncate(self._descriptor, 0)
        self.sync()

    def sync(self) -> None:
        os.fsync(self._descriptor)

    def close(self) -> None:
        os.close(self._descriptor)
