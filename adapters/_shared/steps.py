"""A response in which the model goes on working, although it calls none of our tools."""

from __future__ import annotations

from onceward.turns import ModelTurn, ToolCall


def step(response_id: str, kept_as: str | None = None) -> ModelTurn:
    """The turn to keep for it. With no call it would be an answer, after which the user speaks."""
    return ModelTurn([ToolCall(response_id, "step", {}, replied=True)], kept_as or response_id)
