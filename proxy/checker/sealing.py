"""Ties a proof to its question and to its own content."""

from __future__ import annotations

import hashlib
import json
from typing import Any

from onceward.checker.question import Question
from onceward.model.workflow.postfix import encode


def _digest(value: object) -> str:
    # The standard encoder takes integers of any size and lone surrogates; orjson takes neither.
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def question_digest(question: Question) -> str:
    flow, policy, state, authorized = question
    return _digest([encode(flow), policy.encode(), state, sorted(authorized)])


def seal(proof: dict[str, Any]) -> str:
    """A checksum of the other fields. It catches a change that happens to leave a valid proof."""
    return _digest({name: value for name, value in proof.items() if name != "seal"})


def sealed(question: Question, kind: str, **fields: Any) -> dict[str, Any]:
    """A whole proof: `fields`, with the digest of the question and a checksum of both."""
    proof = {"kind": kind, "question": question_digest(question), **fields}
    return {**proof, "seal": seal(proof)}
