"""Adds a briefing to each request of one run, through the SDK's filter of a model's input."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Awaitable, Callable
from typing import Any

from agents import RunConfig
from agents import run_config as sdk

Briefings = Callable[[Any], Awaitable[list[str]]]
"""Gives the texts for the agent that is about to be asked."""

_OPTION = "call_model_input_filter"


class _Filter:
    """Runs after the program's own, which may replace the instructions."""

    def __init__(self, given: Any, briefings: Briefings) -> None:
        self.given, self._briefings = given, briefings

    async def __call__(self, about: Any) -> Any:
        sent = self.given(about) if self.given else about.model_data
        sent = await sent if inspect.isawaitable(sent) else sent
        if isinstance(sent, sdk.ModelInputData) and (texts := await self._briefings(about.agent)):
            instructions = "\n\n".join(filter(None, [sent.instructions, *texts]))
            return sdk.ModelInputData(sent.input, instructions)
        return sent


def with_briefings(options: dict[str, Any], briefings: Briefings | None) -> dict[str, Any]:
    """The run's options. A filter of ours that an inner agent has inherited is taken off."""
    config = options.get("run_config")
    given = config.get(_OPTION) if isinstance(config, dict) else getattr(config, _OPTION, None)
    if not (briefings or isinstance(given, _Filter)):
        return options
    given = given.given if isinstance(given, _Filter) else given
    chosen = _Filter(given, briefings) if briefings else given
    if config is None:  # The SDK closes its model provider only if it made the config itself.
        config = {} if hasattr(sdk, "_coerce_run_config") else RunConfig()
    config = copy.copy(config)
    (config if isinstance(config, dict) else vars(config))[_OPTION] = chosen
    return options | {"run_config": config}
