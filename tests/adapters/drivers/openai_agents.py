"""The Agents SDK, with each of its ways to hold a history."""

from tests.adapters.scripted import (
    OncewardTools,
    agents,
    agents_model,
    agents_replies,
    call,
    streamed,
)


class Listed:
    """A point is a list of exchanges, each a list of input items."""

    def __init__(self, functions, proxy):
        self.tools = OncewardTools(proxy, run_id="r").wrap(functions)

    def agent(self, turns, **more):
        script = [[call(name, **arguments) for name, arguments in calls] for calls in turns]
        return agents.Agent("shop", tools=self.tools, model=agents_model(*script), **more)

    async def run(self, earlier, text, turns):
        said = [*earlier, {"role": "user", "content": text}]
        result = await agents.Runner.run(self.agent(turns), said)
        return result.to_input_list(), result

    async def say(self, point, text, turns):
        earlier = [item for exchange in point or [] for item in exchange]
        items, result = await self.run(earlier, text, turns)
        return [*(point or []), items[len(earlier) :]], agents_replies(result)

    def trim(self, point, exchanges):
        return point[-exchanges:]

    def summarise(self, point):
        return [[{"role": "user", "content": "A summary."}]]


class Filtered(Listed):
    """A streamed session. The first agent has no tools, and hands off without the earlier calls."""

    async def run(self, earlier, text, turns):
        from agents.extensions.handoff_filters import remove_all_tools

        handoff = agents.handoff(shop := self.agent(turns), input_filter=remove_all_tools)
        model = agents_model(call(f"transfer_to_{shop.name}"))
        session = agents.SQLiteSession("s")
        await session.add_items(earlier)
        desk = agents.Agent("desk", model=model, handoffs=[handoff])
        result = await streamed(desk, text, session=session)
        items = await session.get_items()
        session.close()
        return items, result


class Linked:
    """With `previous_response_id`. A point is the id of a response."""

    def __init__(self, functions, proxy):
        self.listed = Listed(functions, proxy)

    async def say(self, point, text, turns):
        result = await agents.Runner.run(self.listed.agent(turns), text, previous_response_id=point)
        return result.last_response_id, agents_replies(result)


class Approved(Linked):
    """Each call waits for approval, and its run is resumed from the text of a `RunState`."""

    def __init__(self, functions, proxy):
        tools = [agents.function_tool(each, needs_approval=True) for each in functions]
        super().__init__(tools, proxy)

    async def say(self, point, text, turns):
        agent = self.listed.agent(turns)
        linked = {"previous_response_id": point, "auto_previous_response_id": True}
        result = await agents.Runner.run(agent, text, **linked)
        while result.interruptions:
            state = await agents.RunState.from_string(agent, result.to_state().to_string())
            state.approve(state.get_interruptions()[0])
            result = await agents.Runner.run(agent, state)
        return result.last_response_id, agents_replies(result)
