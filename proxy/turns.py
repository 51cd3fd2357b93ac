"""What an adapter needs to state a conversation's turns. `Run.turn` is the way in."""

from onceward.api.turns import Exchange, Turn
from onceward.decisions.endings import Stored
from onceward.errors import REFUSALS
from onceward.model.history import After, Item, Lane, ModelTurn, Relation, ToolCall, UserMessage
from onceward.model.views import Reply

__all__ = [
    "REFUSALS",
    "After",
    "Exchange",
    "Item",
    "Lane",
    "ModelTurn",
    "Relation",
    "Reply",
    "Stored",
    "ToolCall",
    "Turn",
    "UserMessage",
]
