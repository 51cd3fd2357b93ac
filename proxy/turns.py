"""What an adapter needs to state a conversation's turns. `Run.turn` is the way in."""

from onceward.api.turns import Exchange, Turn
from onceward.errors import REFUSALS
from onceward.model.history import After, Item, ModelTurn, ToolCall, UserMessage
from onceward.model.views import Reply

__all__ = [
    "REFUSALS",
    "After",
    "Exchange",
    "Item",
    "ModelTurn",
    "Reply",
    "ToolCall",
    "Turn",
    "UserMessage",
]
