"""Pydantic AI. A point is a list of exchanges, each a list of messages."""

from tests.adapters.scripted import Onceward, call, pydantic_model, pydantic_replies
from tests.adapters.scripted import pydantic_ai as ai


class Plain:
    output_type, last = str, ()

    def __init__(self, functions, proxy):
        once = Onceward(proxy, run_id="r")
        self.agent = ai.Agent(tools=functions, output_type=self.output_type, capabilities=[once])

    async def run(self, text, **options):
        return await self.agent.run(text, **options)

    async def say(self, point, text, turns):
        script = [[call(name, **given) for name, given in calls] for calls in [*turns, *self.last]]
        earlier = [message for exchange in point or [] for message in exchange]
        result = await self.run(text, message_history=earlier, model=pydantic_model(*script))
        stored = ai.ModelMessagesTypeAdapter.validate_json(result.new_messages_json())
        return [*(point or []), stored], pydantic_replies(result)

    def trim(self, point, exchanges):
        return point[-exchanges:]

    def summarise(self, point):
        return [[ai.ModelRequest([ai.UserPromptPart("A summary.")])]]


class Structured(Plain):
    """Streamed, and the model's answer is a call to an output tool."""

    output_type, last = ai.ToolOutput(int, name="total"), ([("total", {"response": 1})],)

    async def run(self, text, **options):
        async with self.agent.run_stream(text, **options) as result:
            await result.get_output()
        return result
