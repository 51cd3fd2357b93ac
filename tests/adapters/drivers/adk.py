"""Google ADK with a scripted model. For the property test, a point is a session's events."""

import json

from google.adk.agents import LlmAgent, RunConfig
from google.adk.agents.run_config import StreamingMode
from google.adk.apps import App, ResumabilityConfig
from google.adk.events import Event, EventActions
from google.adk.events.event_actions import EventCompaction
from google.adk.models import BaseLlm, LlmResponse
from google.adk.runners import Runner
from google.adk.sessions import InMemorySessionService
from google.genai import types

from onceward.adapters.adk import OncewardPlugin


class ModelDown(Exception):
    pass


def call(name, id=None, **arguments):
    """With no id, ADK makes one up, as it does for Gemini."""
    return types.Part(function_call=types.FunctionCall(name=name, args=arguments, id=id))


def content(role, *parts):
    parts = [types.Part(text=each) if isinstance(each, str) else each for each in parts]
    return types.Content(role=role, parts=parts)


class Scripted(BaseLlm):
    """Each step is a call, a list of calls, words, a response or an exception. Then come words."""

    model: str = "scripted"
    steps: list = []  # noqa: RUF012
    requests: list = []  # noqa: RUF012

    async def generate_content_async(self, llm_request, stream=False):
        self.requests.append(llm_request.contents)
        step = self.steps.pop(0) if self.steps else "Done."
        if isinstance(step, Exception):
            raise step
        if isinstance(step, LlmResponse):
            yield step
            return
        message = content("model", *(step if isinstance(step, list) else [step]))
        if stream:
            yield LlmResponse(content=content("model", "One moment."), partial=True)
        yield LlmResponse(content=message.model_copy(deep=True))


def agent(tools, name="clerk", **options):
    return LlmAgent(name=name, model=Scripted(), tools=list(tools), **options)


class Chat:
    """One session of an app."""

    def __init__(self, root, *plugins, sessions=None, app="shop", user="ann", id="s", **options):
        if options.pop("resumable", False):
            options["resumability_config"] = ResumabilityConfig(is_resumable=True)
        self.root, self.ids = root, {"user_id": user, "session_id": id}
        self.runner = Runner(
            app=App(name=app, root_agent=root, plugins=list(plugins), **options),
            session_service=sessions or InMemorySessionService(),
            auto_create_session=True,
        )
        self.events = []

    async def run(self, **options):
        """The responses that the tools gave, in order."""
        replies = []
        async for event in self.runner.run_async(**self.ids, **options):
            self.events.append(event)
            replies += [each.response for each in event.get_function_responses()]
        return replies

    async def say(self, *steps, text="Please.", **options):
        if steps:
            self.root.model.steps[:] = steps
        return await self.run(new_message=content("user", text), **options)

    async def session(self):
        service = self.runner.session_service
        return await service.get_session(app_name=self.runner.app_name, **self.ids)

    async def last_invocation(self):
        return (await self.session()).events[-1].invocation_id

    def restore(self, session):
        """Put back an earlier copy, which is what a crash or a backup leaves."""
        self.runner.session_service.sessions["shop"]["ann"]["s"] = session

    async def rewind(self):
        """Back to before the latest invocation."""
        before = await self.last_invocation()
        await self.runner.rewind_async(**self.ids, rewind_before_invocation_id=before)

    async def resume(self, *steps):
        if steps:
            self.root.model.steps[:] = steps
        return await self.run(invocation_id=await self.last_invocation())

    async def confirm(self, confirmed=True):
        calls = [each for event in self.events for each in event.get_function_calls()]
        asked = [each for each in calls if each.name == "adk_request_confirmation"][-1]
        answer = types.FunctionResponse(
            id=asked.id, name=asked.name, response={"confirmed": confirmed}
        )
        return await self.run(new_message=content("user", types.Part(function_response=answer)))


def text_of(reply):
    return reply.get("error") or reply.get("onceward") or json.dumps(reply)


class Sessions:
    remembers = True
    streaming = StreamingMode.NONE

    def __init__(self, functions, proxy):
        self.root, self.plugin = agent(functions), OncewardPlugin(proxy)

    async def say(self, point, text, turns):
        chat = Chat(self.root, self.plugin)
        service = chat.runner.session_service
        session = await service.create_session(app_name="shop", **chat.ids)
        earlier = [event for exchange in point or [] for event in exchange]
        for event in earlier:
            await service.append_event(session, event.model_copy(deep=True))
        steps = [[call(name, **arguments) for name, arguments in calls] for calls in turns]
        config = RunConfig(streaming_mode=self.streaming)
        replies = await chat.say(*steps, "Done.", text=text, run_config=config)
        events = (await chat.session()).events[len(earlier) :]
        return [*(point or []), events], [text_of(each) for each in replies]

    def trim(self, point, exchanges):
        return point[-exchanges:]

    def summarise(self, point):
        summary = EventCompaction(
            start_timestamp=point[0][0].timestamp,
            end_timestamp=point[-1][-1].timestamp,
            compacted_content=content("model", "A summary."),
        )
        marker = Event(author="user", invocation_id="x", actions=EventActions(compaction=summary))
        return [*point[:-1], [*point[-1], marker]]


class Streamed(Sessions):
    streaming = StreamingMode.SSE
