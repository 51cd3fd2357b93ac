"""LlamaIndex and smolagents with scripted models. Their telemetry is off by default."""

import itertools
import json

_ids = itertools.count()


def llama_agent(functions):
    """Its model takes the script from the user's message, so that conversations can share it."""
    from llama_index.core.agent.workflow import FunctionAgent
    from llama_index.core.base.llms.types import ChatMessage, ToolCallBlock
    from llama_index.core.llms.mock import MockFunctionCallingLLM
    from llama_index.core.tools import FunctionTool

    def respond(messages, **_):
        turns = json.loads(next(each.content for each in messages if each.role == "user"))
        done = sum(each.role == "assistant" for each in messages)
        if done == len(turns):
            return ChatMessage(role="assistant", content="Done.")
        blocks = [
            ToolCallBlock(tool_call_id=f"call_{next(_ids)}", tool_name=name, tool_kwargs=arguments)
            for name, arguments in turns[done]
        ]
        return ChatMessage(role="assistant", blocks=blocks)

    return FunctionAgent(
        tools=[FunctionTool.from_defaults(each) for each in functions],
        llm=MockFunctionCallingLLM(response_generator=respond, is_chat_model=True),
        streaming=False,
    )


async def llama_run(agent, *turns):
    """Each turn is a list of `(name, arguments)`. Gives each call's output, in order."""
    from llama_index.core.agent.workflow import ToolCallResult

    handler = agent.run(json.dumps(turns))
    results = [each async for each in handler.stream_events() if isinstance(each, ToolCallResult)]
    await handler
    results.sort(key=lambda each: int(each.tool_id.removeprefix("call_")))
    return [each.tool_output for each in results]


def code_agent(functions, **options):
    """Its model writes each of the snippets in `agent.model.script`, and then answers."""
    import smolagents

    class Scripted(smolagents.Model):
        def generate(self, messages, **_):
            code = self.script.pop(0) if self.script else "final_answer('done')"
            return smolagents.ChatMessage(role="assistant", content=f"<code>\n{code}\n</code>")

    tools = [smolagents.tool(each) for each in functions]
    return smolagents.CodeAgent(tools, Scripted(), verbosity_level=-1, **options)


def code_run(agent, *snippets, **options):
    """Gives what the model reads after each snippet."""
    agent.model.script = list(snippets)
    agent.run("Go.", **options)
    steps = agent.memory.steps[-len(snippets) - 1 : -1]
    return [f"{step.observations or ''}{step.error or ''}" for step in steps]
