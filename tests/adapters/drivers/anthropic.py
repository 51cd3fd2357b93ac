"""The Anthropic dispatcher and tool runner. A point is a list of exchanges, each of messages."""

import functools

import anyio
from anthropic import beta_async_tool, beta_tool

from onceward.adapters.anthropic import Dispatcher
from tests.adapters.anthropic_kit import REQUEST, Model, results_in, said, text, use, user


class Messages:
    def __init__(self, functions, proxy):
        self.functions = functions
        self.dispatcher = Dispatcher(proxy, functions, run_id="r")

    async def say(self, point, words, turns):
        earlier = [message for exchange in point or [] for message in exchange]
        replies = [[use(name, **arguments) for name, arguments in calls] for calls in turns]
        messages = await self.play([*earlier, user(words)], replies)
        added = messages[len(earlier) :]
        return [*(point or []), added], [each["content"] for each in results_in(added)]

    async def play(self, messages, replies):
        thought = {"type": "thinking", "thinking": "Hm.", "signature": "s"}
        for blocks in replies:
            messages.append(said(thought, text("So."), *blocks))
            (results,) = await self.dispatcher.adispatch(messages)
            messages.append(user([*results["content"], text(f"Reminder {len(messages)}.")]))
        return [*messages, said(text("Done."))]

    def trim(self, point, exchanges):
        return point[-exchanges:]

    def summarise(self, point):
        return [[user("A summary.")]]


class Runner(Messages):
    @functools.cached_property
    def model(self):
        return Model()

    @functools.cached_property
    def api(self):
        return self.model.client().beta.messages, [beta_tool(each) for each in self.functions]

    async def play(self, messages, replies):
        self.model.replies = replies
        api, tools = self.api
        thread = api.thread(messages=messages, tools=tools, **REQUEST)
        self.dispatcher.govern(thread.tool_runner()).until_done()
        return list(thread.messages)


class AsyncRunner(Runner):
    """It streams, and would run its tools eagerly."""

    @functools.cached_property
    def api(self):
        def awaited(function):
            @functools.wraps(function)
            async def tool(**arguments):
                return await anyio.to_thread.run_sync(functools.partial(function, **arguments))

            return beta_async_tool(tool)

        return self.model.async_client().beta.messages, list(map(awaited, self.functions))

    async def play(self, messages, replies):
        self.model.replies = replies
        api, tools = self.api
        options = {"stream": True, "run_tools_eagerly": True, "thread": False}
        runner = api.tool_runner(messages=messages, tools=tools, **options, **REQUEST)
        last = await self.dispatcher.govern(runner).until_done()
        return [*self.model.requests[-1]["messages"], last.to_param()]
