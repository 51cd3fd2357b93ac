"""The tools, resources and prompts that the MCP conformance suite expects of a server.

As a script it serves HTTP on a free loopback port, and prints that port.
"""

import asyncio
import base64
import json
import socket
import warnings

import uvicorn
from mcp import MCPError, types
from mcp.server import Server
from mcp.server.subscriptions import InMemorySubscriptionBus, ListenHandler
from mcp.shared.message import ServerMessageMetadata
from mcp.shared.subscriptions import PromptsListChanged, ToolsListChanged

BYTES = base64.b64encode(b"neither a picture nor a sound").decode()
IMAGE = {"type": "image", "data": BYTES, "mimeType": "image/png"}
NO_ARGUMENTS = {"type": "object", "properties": {}}

TOOLS = {}
bus = InMemorySubscriptionBus()


def text(words):
    return {"type": "text", "text": words}


def embedded(uri):
    return {
        "type": "resource",
        "resource": {"uri": uri, "mimeType": "text/plain", "text": "Inside"},
    }


def result(*blocks):
    return {"content": list(blocks)}


def fields(**properties):
    return {"type": "object", "properties": properties}


def form(message, **properties):
    params = {"message": message, "requestedSchema": fields(**properties)}
    return {"method": "elicitation/create", "params": params}


def sampling(prompt):
    params = {"messages": [{"role": "user", "content": text(prompt)}], "maxTokens": 100}
    return {"method": "sampling/createMessage", "params": params}


STRING, ROOTS = {"type": "string"}, {"method": "roots/list", "params": {}}
NAME = form("Your name?", name=STRING)


def tool(name, schema=NO_ARGUMENTS):
    """The body takes the request's context and its arguments."""

    def register(body):
        TOOLS[name] = schema, body
        return body

    return register


def constant(name, reply, schema=NO_ARGUMENTS):
    async def body(context, arguments):
        return reply

    tool(name, schema)(body)


constant("test_simple_text", result(text("Simple text")))
constant("test_image_content", result(IMAGE))
constant("test_audio_content", result({"type": "audio", "data": BYTES, "mimeType": "audio/wav"}))
constant("test_embedded_resource", result(embedded("test://embedded-resource")))
constant("test_multiple_content_types", result(text("Three"), IMAGE, embedded("test://mixed")))
constant("test_error_handling", result(text("It always fails")) | {"isError": True})
constant("test_reconnection", result(text("Still here")))
constant("test_streaming_elicitation", result(text("Nothing to ask")))
constant(
    "test_custom_header",
    result(text("Routed")),
    fields(region={"type": "string", "x-mcp-header": "Region"}),
)
constant(
    "json_schema_2020_12_tool",
    result(text("Valid")),
    {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "$defs": {"address": {"$anchor": "addressDef", **fields(street=STRING, city=STRING)}},
        **fields(name=STRING, address={"$ref": "#/$defs/address"}, phone=STRING, email=STRING),
        "allOf": [{"anyOf": [{"required": ["phone"]}, {"required": ["email"]}]}],
        "if": {"required": ["name"]},
        "then": {"required": ["phone"]},
        "else": {"required": ["email"]},
        "additionalProperties": False,
    },
)


@tool("test_logging_tool")
@tool("test_tool_with_logging")
async def log(context, arguments):
    for stage in ("started", "working", "done"):
        await context.session.send_log_message("info", stage, related_request_id=context.request_id)
        await asyncio.sleep(0.05)
    return result(text("Logged"))


@tool("test_tool_with_progress")
async def progress(context, arguments):
    for done in (0, 50, 100):
        await context.session.report_progress(done, 100)
        await asyncio.sleep(0.05)
    return result(text("Finished"))


@tool("test_missing_capability")
async def needs_sampling(context, arguments):
    if context.session.client_capabilities.sampling is None:
        needed = {"requiredCapabilities": {"sampling": {}}}
        raise MCPError(types.MISSING_REQUIRED_CLIENT_CAPABILITY, "It needs sampling", needed)
    return result(text("Capable"))


def announcing(name, event):
    @tool(name)
    async def body(context, arguments):
        await bus.publish(event)
        return result(text("Announced"))


announcing("test_trigger_tool_change", ToolsListChanged())
announcing("test_trigger_prompt_change", PromptsListChanged())


def asking(name, question, schema=NO_ARGUMENTS):
    """A tool that puts a question in the middle of its call, as was done before 2026."""

    @tool(name, schema)
    async def body(context, arguments):
        answer = await context.session.send_request(
            types.Request[dict, str](**question),
            types.Result,
            metadata=ServerMessageMetadata(related_request_id=context.request_id),
        )
        return result(text(f"The answer was {answer}"))


CHOICES = ["a", "b", "c"]
TITLED = [{"const": each, "title": each.upper()} for each in CHOICES]
asking("test_sampling", sampling("Say something"), fields(prompt=STRING))
asking("test_elicitation", form("Who?", username=STRING, email=STRING), fields(message=STRING))
asking(
    "test_elicitation_sep1034_defaults",
    form(
        "Are these right?",
        name=STRING | {"default": "John Doe"},
        age={"type": "integer", "default": 30},
        score={"type": "number", "default": 95.5},
        status=STRING | {"enum": ["active", "inactive", "pending"], "default": "active"},
        verified={"type": "boolean", "default": True},
    ),
)
asking(
    "test_elicitation_sep1330_enums",
    form(
        "Choose",
        untitledSingle=STRING | {"enum": CHOICES},
        titledSingle=STRING | {"oneOf": TITLED},
        legacyEnum=STRING | {"enum": CHOICES, "enumNames": ["A", "B", "C"]},
        untitledMulti={"type": "array", "items": STRING | {"enum": CHOICES}},
        titledMulti={"type": "array", "items": {"anyOf": TITLED}},
    ),
)


def next_questions(context, rounds):
    """The `InputRequiredResult` for the first round that is unanswered, or None after the last."""
    states = [f"round {n}" for n in range(len(rounds))]
    state = context.params.get("requestState", states[0])
    if state not in states:
        raise MCPError(types.INVALID_PARAMS, "The request's state is not ours")
    answers = context.params.get("inputResponses") or {}
    at = states.index(state)
    at += rounds[at].keys() <= answers.keys()
    if at == len(rounds):
        return None
    return {"resultType": "input_required", "inputRequests": rounds[at], "requestState": states[at]}


def pausing(name, *rounds):
    @tool(f"test_input_required_result_{name}")
    async def body(context, arguments):
        return next_questions(context, rounds) or result(text("state-ok"))


pausing("elicitation", {"user_name": NAME})
pausing("sampling", {"capital_question": sampling("The capital of France?")})
pausing("list_roots", {"client_roots": ROOTS})
pausing("request_state", {"confirm": form("Sure?", ok={"type": "boolean"})})
pausing("tampered_state", {"confirm": form("Sure?", ok={"type": "boolean"})})
pausing("multiple_inputs", {"user_name": NAME, "greeting": sampling("Hi"), "client_roots": ROOTS})
pausing("multi_round", {"step1": NAME}, {"step2": form("Your colour?", color=STRING)})
pausing("capabilities", {"greeting": sampling("Hi")})

PROMPTS = {
    "test_simple_prompt": lambda given: [text("A simple prompt")],
    "test_prompt_with_arguments": lambda given: [text(json.dumps(given))],
    "test_prompt_with_embedded_resource": lambda given: [embedded(given["resourceUri"])],
    "test_prompt_with_image": lambda given: [IMAGE, text("What is this?")],
    "test_input_required_result_prompt": lambda given: [text("In that context")],
}
RESOURCES = {
    "test://static-text": {"mimeType": "text/plain", "text": "Static text"},
    "test://static-binary": {"mimeType": "image/png", "blob": BYTES},
    "test://watched-resource": {"mimeType": "text/plain", "text": "Watched"},
    "test://template/123/data": {"mimeType": "application/json", "text": '{"id": "123"}'},
}


def described(name, **more):
    return {"name": name, "description": f"For the scenario that uses {name}", **more}


def always(reply):
    async def handler(context, params):
        return reply

    return handler


def listing(name, entries):
    return always(
        {name: list(entries), "ttlMs": 0, "cacheScope": "public", "resultType": "complete"}
    )


async def call_tool(context, params):
    if params.name not in TOOLS:
        raise MCPError(types.INVALID_PARAMS, f"Unknown tool: {params.name}")
    return {"resultType": "complete"} | await TOOLS[params.name][1](context, params.arguments or {})


async def get_prompt(context, params):
    if params.name == "test_input_required_result_prompt" and (
        pause := next_questions(context, [{"user_context": form("Which?", context=STRING)}])
    ):
        return pause
    blocks = PROMPTS[params.name](params.arguments)
    return types.GetPromptResult(messages=[{"role": "user", "content": each} for each in blocks])


async def read_resource(context, params):
    if params.uri not in RESOURCES:
        raise MCPError(types.INVALID_PARAMS, "Resource not found", {"uri": params.uri})
    return types.ReadResourceResult(contents=[{"uri": params.uri, **RESOURCES[params.uri]}])


def application():
    template = described("data", uriTemplate="test://template/{id}/data")
    tools = (described(name, inputSchema=schema) for name, (schema, _) in TOOLS.items())
    return Server(
        "conformance-fixture",
        version="1",
        on_list_tools=listing("tools", tools),
        on_call_tool=call_tool,
        on_list_prompts=listing("prompts", map(described, PROMPTS)),
        on_get_prompt=get_prompt,
        on_list_resources=listing("resources", (described(uri, uri=uri) for uri in RESOURCES)),
        on_list_resource_templates=listing("resourceTemplates", [template]),
        on_read_resource=read_resource,
        on_subscribe_resource=always({}),
        on_unsubscribe_resource=always({}),
        on_set_logging_level=always({}),
        on_completion=always(types.CompleteResult(completion={"values": ["paris"]})),
        on_subscriptions_listen=ListenHandler(bus),
    ).streamable_http_app()


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The SDK deprecates what the older scenarios test.
    bound = socket.create_server(("127.0.0.1", 0))
    print(bound.getsockname()[1], flush=True)
    uvicorn.Server(uvicorn.Config(application(), log_level="critical")).run([bound])
