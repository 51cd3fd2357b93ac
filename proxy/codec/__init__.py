"""Turns requests, results and failures into bytes and back. Nothing here does I/O.

A request is compared by its digests, so equal requests must give equal bytes. Each argument gets
there in three steps:

1. `shapes.py` and `structure.py` read the value by its type hint, which gives its *normal form*.
For an `int`, the normal form of "7" is 7.
2. `wire.py` writes that as *canonical* JSON, with one spelling for each value and sorted keys.
3. `digests.py` hashes the JSON.

`parameters.py` runs those steps for a call, and is the place to start. `result.py` and `failure.py`
store what the tool gave. In this package a *record* is a pydantic model, a dataclass or a named
tuple, and has nothing to do with a run's record.
"""

from onceward.codec.failure import decode_failure, encode_failure
from onceward.codec.parameters import Parameters
from onceward.codec.request import Request
from onceward.codec.result import ResultCodec, Unstorable
from onceward.codec.wire import show

__all__ = [
    "Parameters",
    "Request",
    "ResultCodec",
    "Unstorable",
    "decode_failure",
    "encode_failure",
    "show",
]
