"""Runs a tool named in `tools` as the body of its action."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any

from google.adk.models.llm_request import LlmRequest
from google.adk.tools.base_tool import BaseTool
from google.adk.tools.function_tool import FunctionTool
from google.adk.tools.tool_context import ToolContext
from google.genai import types

from onceward.adapters._shared.schema import Schema
from onceward.adapters._shared.signatures import plain
from onceward.adapters._shared.wording import BadArguments, bad_call_text
from onceward.adapters.adk._tools import RunTool
from onceward.adapters.base import Adapter, Answer
from onceward.turns import Stored

_PART = "$part"


async def answer_foreign(
    adapter: Adapter[ToolContext],
    aanswer: Callable[..., Awaitable[Answer]],
    tool: BaseTool,
    given: dict[str, Any],
    run: RunTool,
) -> Answer:
    """Validate the call by the tool's schema, and govern it through `OpenTurn.aanswer`."""
    schema, returned = _schema_of(tool), []
    adapter.check_parameters(tool.name, schema.names)
    if isinstance(tool, FunctionTool):  # It drops the arguments that its function lacks.
        given = {name: value for name, value in given.items() if schema.declares(name)}
    try:
        # A workflow's node may be handed Python objects, which the tool gets as they are.
        as_json = plain(given)
        arguments = schema.checked(as_json)
    except BadArguments as error:
        return Answer(None, bad_call_text(tool.name, error), refused=True)

    async def body() -> Stored:
        returned.append(await run(given if arguments is as_json else arguments))
        return Stored(returned[0], _stored(returned[0]))

    request = schema.tool_request(arguments, adapter.tools[tool.name])
    answer = await aanswer(body, foreign=(tool.name, request))
    return answer._replace(value=returned[0] if returned else _restored(answer.value))


def _schema_of(tool: BaseTool) -> Schema:
    request = LlmRequest()
    request.append_tools([tool])
    offered: Any = request.config.tools
    declared = offered[0].function_declarations[0] if offered else None
    if declared and declared.parameters:
        schema = declared.parameters.json_schema
        return Schema(schema.model_dump(mode="json", by_alias=True, exclude_none=True))
    return Schema((declared and declared.parameters_json_schema) or {})


def _stored(value: Any) -> Any:
    """JSON data, in which pictures and other media are marked so that a replay can show them."""
    if isinstance(value, types.Part):
        return {_PART: value.model_dump_json(exclude_none=True)}
    if isinstance(value, dict):
        return plain({name: _stored(each) for name, each in value.items()})
    return [_stored(each) for each in value] if isinstance(value, list | tuple) else plain(value)


def _restored(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {_PART}:
        return types.Part.model_validate_json(value[_PART])
    if isinstance(value, dict):
        return {name: _restored(each) for name, each in value.items()}
    return [_restored(each) for each in value] if isinstance(value, list) else value
