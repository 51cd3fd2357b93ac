"""The manual's recipe for Agno, with a scripted model."""

import functools
import json

import pytest

from onceward.adapters.generic import OncewardTools
from tests.recipes import kit

agents, models, responses = kit.load("agno.agent", "agno.models.base", "agno.models.response")
proxy = kit.proxy

BARE = ("pre_hooks=[lambda: tools.new_attempt()],", "")
OVERLOADED = RuntimeError("overloaded")


class Scripted(models.Model):
    """Each line of its script is an email's text or an error. After the last it answers."""

    def __init__(self, script):
        super().__init__(id="scripted")
        self.script, self.read = list(script), []

    def invoke(self, messages, **_):
        self.read += [str(each.content) for each in messages]
        if not self.script:
            return responses.ModelResponse(role="assistant", content="Done.")
        if isinstance(line := self.script.pop(0), Exception):
            raise line
        function = {"name": "send_email", "arguments": json.dumps({"text": line})}
        call = {"id": f"call_{len(self.script)}", "type": "function", "function": function}
        return responses.ModelResponse(role="assistant", tool_calls=[call])

    async def ainvoke(self, **options):
        return self.invoke(**options)

    def invoke_stream(self, **options):
        yield self.invoke(**options)

    async def ainvoke_stream(self, **options):
        yield self.invoke(**options)

    def _parse_provider_response(self, response, **_):
        return response

    _parse_provider_response_delta = _parse_provider_response


def serve(proxy, script, *, repeat="auto", without=None):
    """Gives the emails that were sent, and all that the model read."""
    sent, model = [], Scripted(script)
    kit.recipe(
        "Agno",
        without=without,
        Agent=functools.partial(agents.Agent, delay_between_retries=0, telemetry=False),
        proxy=proxy,
        tools=OncewardTools(proxy),
        send_email=kit.mailer(proxy, sent, repeat),
        model=model,
        message="Go.",
        message_id="m1",
    )
    assert model.script == []
    return sent, "\n".join(model.read)


@pytest.mark.parametrize("repeat", [True, "auto"])
@pytest.mark.parametrize(("without", "times"), [(BARE, 2), (None, 1)], ids=["without", "with"])
def test_a_retry(proxy, repeat, without, times):
    emails = ["Hello Ann", "Hello Bob"]
    sent, read = serve(proxy, [*emails, OVERLOADED, *emails], repeat=repeat, without=without)
    assert sent == emails * times and ("Already done" in read) == (times == 1)


@pytest.mark.parametrize(
    "run",
    [
        "list(agent.run(message, stream=True))",
        "import asyncio; asyncio.run(agent.arun(message))",
    ],
)
def test_the_other_ways_to_run(proxy, run):
    script = ["Hello", OVERLOADED, "Hello", "Hello"]
    sent, _ = serve(proxy, script, repeat=True, without=("agent.run(message)", run))
    assert sent == ["Hello"] * 2


def test_a_reworded_email_is_refused(proxy):
    sent, read = serve(proxy, ["Hello", OVERLOADED, "Hi"])
    assert sent == ["Hello"] and "may be a rewording" in read
