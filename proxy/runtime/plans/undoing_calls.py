"""The arguments of an undoing, rebuilt from what the undone action has stored."""

from __future__ import annotations

from typing import Any

from onceward.codec import quoting
from onceward.decisions.plans.undo_option import RESULT
from onceward.decisions.tool import Tool
from onceward.runtime.ledger import Ledger
from onceward.runtime.waiting.waiter import Waiter


async def arguments(waiter: Waiter, ledger: Ledger, undoing: Tool, name: str) -> dict[str, Any]:
    """The keywords with which to undo the action `name`. Raises ValueError if there are none."""
    tool, action = undoing.original, ledger.peek(lambda record: record.actions[name])
    assert tool is not None and tool.undo is not None
    request = await ledger.payload(waiter, action.request_at)
    if request is None:
        raise ValueError(f"the request of {action.label} was erased")
    stored, wanted = tool.parameters.named(request), tool.undo.names
    if RESULT in wanted or (tool.undo.takes_all and RESULT not in stored):
        if (result := await ledger.payload(waiter, action.outcome_at)) is not None:
            stored[RESULT] = tool.results.decode(result)
        elif RESULT in wanted:
            raise ValueError(
                f"its undo needs the result of {action.label}, which could not be stored. Someone "
                f"can supply one by resolving the action {name!r}"
            )
    if missing := [each for each in tool.undo.required if each not in stored]:
        raise ValueError(f"its undo needs '{missing[0]}', which the call did not store")
    given = {each: value for each, value in stored.items() if each in wanted or tool.undo.takes_all}
    return {"undoes": name, "request": quoting.shown(request), "given": given}
