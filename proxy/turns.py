"""For authors of adapters: describe a model's conversation, so that the run can follow it.

Convert the framework's history to `ModelTurn`, `UserMessage`, `After` and `Summary` items, pass
them to `Run.turn`, and run each of the model's calls through the `Turn` that comes back.
"""

from onceward.api.handoff import Handoff
from onceward.api.turns import Exchange, Turn
from onceward.codec.quoting import Short as ShortRepr
from onceward.decisions.callers.agent import Awareness
from onceward.decisions.endings import Stored
from onceward.decisions.queue.routes import ResultRules, needs_no_rules
from onceward.errors import REFUSALS
from onceward.model.conversations.history import (
    After,
    Item,
    Lane,
    ModelTurn,
    Relation,
    Summary,
    ToolCall,
    UserMessage,
)
from onceward.model.views import Briefing, Reply
from onceward.runtime.handoff import Clearance
from onceward.runtime.waiting.loops import run_elsewhere

__all__ = [
    "REFUSALS",
    "After",
    "Awareness",
    "Briefing",
    "Clearance",
    "Exchange",
    "Handoff",
    "Item",
    "Lane",
    "ModelTurn",
    "Relation",
    "Reply",
    "ResultRules",
    "ShortRepr",
    "Stored",
    "Summary",
    "ToolCall",
    "Turn",
    "UserMessage",
    "needs_no_rules",
    "run_elsewhere",
]
