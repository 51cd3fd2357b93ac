"""The generic wrapper, with each of its ways to learn the run and the request."""

import functools
import inspect

from onceward.adapters.generic import OncewardTools
from tests.adapters.generic_kit import code_agent, code_run, llama_agent, llama_run


class LlamaIndex:
    """A block for each attempt. A turn's calls overlap."""

    def __init__(self, functions, proxy):
        self.proxy, self.agent = proxy, llama_agent(map(OncewardTools(proxy).wrap, functions))

    async def serve(self, request, turns):
        async with self.proxy.run("r", turn=request):
            return [each.content for each in await llama_run(self.agent, *turns)]


class Code:
    """One `CodeAgent`, whose thread is lent the run. A turn's calls run one after another."""

    def __init__(self, functions, proxy):
        self.proxy, self.notes = proxy, []
        self.tools = OncewardTools(proxy, for_code=True, on_replay=self.notes.append)

        def read(text: str) -> None:
            """Report a call's reply, with its note.

            Args:
                text: The reply.
            """
            self.replies.append(f"{text} {''.join(self.notes)}")
            self.notes.clear()

        self.agent = code_agent([*map(self.described, map(self.tools.wrap, functions)), read])

    def described(self, function):
        """smolagents wants each argument in the docstring."""
        lines = [f"    {name}: Any." for name in inspect.signature(function).parameters]
        function.__doc__ = "\n".join([function.__doc__, "", *(lines and ["Args:", *lines])])
        return function

    async def serve(self, request, turns):
        attempt = "try:\n text = {}(**{})\nexcept Exception as e:\n text = str(e)\nread(text)\n"
        self.replies = []
        with self.proxy.run("r", turn=request), self.tools.carry():
            code_run(self.agent, *("".join(attempt.format(*c) for c in turn) for turn in turns))
        return self.replies


class Options:
    """No block and no framework. A retry of the request in hand takes a new object."""

    def __init__(self, functions, proxy):
        self.functions, self.wrapped, self.request = functions, None, None
        self.make = functools.partial(
            OncewardTools, proxy, run_id="r", turn=lambda call: self.request, on_refusal=str
        )

    async def serve(self, request, turns):
        if self.wrapped is None or request == self.request:
            self.wrapped = {each.__name__: each for each in map(self.make().wrap, self.functions)}
        self.request = request
        self.wrapped["look"]()  # A request with no call would leave the last one in hand.
        return [self.wrapped[name](**given) for turn in turns for name, given in turn]
