"""The stored forms of requests, results and failures. Nothing here does I/O."""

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
