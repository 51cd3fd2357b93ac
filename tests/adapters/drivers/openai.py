"""The OpenAI dispatcher. A point is a list of exchanges, each a list of the history's items."""

import itertools
import json

from onceward.adapters.openai import Dispatcher

_ids = itertools.count()


class Chat:
    def __init__(self, functions, proxy, **options):
        self.dispatcher = Dispatcher(proxy, functions, run_id="r", **options)

    def call_id(self):
        return f"call_{next(_ids)}"

    def message(self, calls):
        made = [
            {"id": self.call_id(), "function": {"name": name, "arguments": json.dumps(arguments)}}
            for name, arguments in calls
        ]
        return [{"role": "assistant", "content": None if made else "Done.", "tool_calls": made}]

    async def dispatch(self, history):
        return self.dispatcher.dispatch(history)

    async def say(self, point, text, turns):
        earlier = [item for exchange in point or [] for item in exchange]
        items, replies = [{"role": "user", "content": text}], []
        for calls in [*turns, []]:
            items += self.message(calls)
            results = await self.dispatch(earlier + items)
            items += results
            replies += [each.get("content") or each["output"] for each in results]
        return [*(point or []), items], replies

    def trim(self, point, exchanges):
        return point[-exchanges:]

    def summarise(self, point):
        return [[{"role": "user", "content": "A summary."}]]


class Responses(Chat):
    def message(self, calls):
        made = [
            {
                "type": "function_call",
                "call_id": self.call_id(),
                "name": name,
                "arguments": json.dumps(given),
            }
            for name, given in calls
        ]
        return [
            {"type": "reasoning"},
            {"type": "message", "role": "assistant", "content": "So."},
            *made,
        ]

    async def dispatch(self, history):
        return await self.dispatcher.adispatch(history)


class Linked:
    """With `previous_response_id`. A point is the id of a response."""

    counts_users = True

    def __init__(self, functions, proxy, **options):
        self.listed = Responses(functions, proxy, **options)

    async def say(self, point, text, turns):
        replies = []
        for calls in [*turns, []]:
            linked = {"id": f"resp_{next(_ids)}", "previous_response_id": point}
            results = await self.listed.dispatch(linked | {"output": self.listed.message(calls)})
            point, replies = linked["id"], replies + [each["output"] for each in results]
        return point, replies
