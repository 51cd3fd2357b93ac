"""Knows a call that was asked for, or queued, before its tool gained an optional parameter."""

from __future__ import annotations

import dataclasses

from onceward.codec.request import ExtraDigests
from onceward.decisions.callers.caller import Ask
from onceward.decisions.callers.worker import Worker
from onceward.decisions.facts import Facts
from onceward.decisions.sharing import requests
from onceward.model.record import Record
from onceward.model.sharing import approvals
from onceward.model.sharing.state import APPROVED, REJECTED, WAITING


def recognize(record: Record, facts: Facts, ask: Ask) -> None:
    """Add the digest that the call had then, so that its approval and its item fit its action."""
    if ask.asked_as:
        return
    if isinstance(ask.caller, Worker):  # It has checked that its arguments are the stored ones.
        item = record.queue.items.get(ask.caller.item)
        digest = item.digest if item and not item.undoes else ""
    else:
        digest = _asked_as(record, facts, ask)
    if digest and digest != ask.request.digests[0]:
        to_look_up, to_store = ask.request.extra_digests
        extras = ExtraDigests((*to_look_up, digest), (*to_store, digest))
        ask.request, ask.asked_as = dataclasses.replace(ask.request, extra_digests=extras), digest


def _asked_as(record: Record, facts: Facts, ask: Ask) -> str:
    """Digests cannot tell a new parameter from a changed default, so the values are compared."""
    tool, request = ask.tool, ask.request
    if request.unstored or request.digests[0] in record.shares.latest_asked:
        return ""
    older = [
        each
        for each in record.shares.asked.values()
        if each.tool == tool.name
        and each.form != tool.form
        and approvals.status_of(record, each) in (WAITING, APPROVED, REJECTED)
        and facts.now_us() < requests.ends_at(each)
    ]
    payloads = facts.payloads([each.request_at for each in older]) if older else []
    for each, stored in zip(older, payloads, strict=True):
        if stored and tool.parameters.only_adds_defaults(request, stored):
            return each.digest
    return ""
