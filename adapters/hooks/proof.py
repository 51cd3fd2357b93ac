"""What the ending of a call says about one of its effects."""

from __future__ import annotations

import re
import typing
from collections.abc import Iterable
from typing import Literal

from onceward.adapters.hooks import catalog, redaction
from onceward.adapters.hooks.effects import Proof, label_of
from onceward.adapters.hooks.items import Call, Ending
from onceward.adapters.hooks.rules import SHELL

RECEIPT_CHARACTERS = 300
_READ_CHARACTERS = 20_000

_ORDER = typing.get_args(typing.get_type_hints(Ending)["how"])
_CAUSES = {
    "ok": "neither an exit status of its own nor a receipt showed that it succeeded",
    "error": "it ended with an error",
    "background": "it went on in the background",
    "unclear": "the agent did not report how it ended",
}

Finding = Literal["succeeded", "unsent", "in_doubt", "interrupted"]


def clearest(endings: Iterable[Ending]) -> Ending | None:
    return min(endings, key=lambda each: _ORDER.index(each.how), default=None)


def _receipts(proof: Proof, output: str) -> list[str]:
    if proof.receipt != "forge":
        return re.findall(catalog.RECEIPTS[proof.receipt], output) if proof.receipt else []
    # An error may quote a URL too. So one must stand alone, or after the line's own words.
    found = (re.search(catalog.RECEIPTS["forge"], line) for line in output.splitlines())
    return [
        url[0]
        for url in filter(None, found)
        if url.string.strip().strip('"') == url[0]
        or label_of(url.string[: url.start()]) in proof.labels
    ]


def judge(proof: Proof, ending: Ending, call: Call | None) -> tuple[Finding, str]:
    """What became of the effect, with its receipt or else the cause of the doubt."""
    if ending.how in ("declined", "interrupted"):
        return "unsent" if ending.how == "declined" else "interrupted", ""
    output = ending.output[:_READ_CHARACTERS]
    is_tool = call is not None and call.tool != SHELL
    if (proof.receipt == "json" or not proof.by_status) and re.search(catalog.NO_RECEIPT, output):
        return "in_doubt", "its output had an error in it"
    receipts = _receipts(proof, output)
    # One reply in JSON has many ids, so it can only speak for a call with one effect.
    is_enough = len(receipts) >= proof.among and (proof.among == 1 or proof.receipt != "json")
    if is_enough and not re.search(catalog.NO_RECEIPT, output):
        own = receipts[proof.place : proof.place + 1] if proof.among > 1 else receipts[:3]
        return "succeeded", redaction.masked(", ".join(own))[:RECEIPT_CHARACTERS]
    if ending.how != "ok" or not proof.by_status:
        return "in_doubt", _CAUSES[ending.how]
    if is_tool and call:
        secrets = redaction.secrets_in(call.arguments)
        return "succeeded", redaction.masked(output, secrets).strip()[:RECEIPT_CHARACTERS]
    # A command's own output may repeat any secret that it was given or that it read.
    return "succeeded", "it exited with status 0"
