"""Microsoft Agent Framework with a scripted model. For the property test, a point is a session."""

import copy
import itertools
import json

from agent_framework import (
    Agent,
    AgentSession,
    BaseChatClient,
    ChatMiddlewareLayer,
    ChatResponse,
    ChatResponseUpdate,
    Content,
    FunctionInvocationLayer,
    Message,
)

from onceward.adapters.agent_framework import OncewardMiddleware

_ids = itertools.count()


class ModelDown(Exception):
    pass


def call(name, id=None, **arguments):
    return name, id, arguments


class Scripted(FunctionInvocationLayer, ChatMiddlewareLayer, BaseChatClient):
    """Each step is a call, a list of calls, words, or an exception. After the last come words.

    `holds` makes it a service that keeps the history, by "responses" or as one "thread".
    """

    def __init__(self, holds=None):
        super().__init__()
        self.steps, self.holds, self.STORES_BY_DEFAULT = [], holds, bool(holds)

    def _inner_get_response(self, *, messages, stream, options, **kwargs):
        step = self.steps.pop(0) if self.steps else "Done."
        if isinstance(step, Exception):
            raise step
        made = [] if isinstance(step, str) else step if isinstance(step, list) else [step]
        calls = [(id or f"call_{next(_ids)}", name, json.dumps(given)) for name, id, given in made]
        ids = {"response_id": f"resp_{next(_ids)}"}
        thread = options.get("conversation_id") or f"thread_{next(_ids)}"
        held_as = {"responses": ids["response_id"], "thread": thread}
        ids["conversation_id"] = held_as.get(self.holds)
        words = [Content.from_text(step)] if isinstance(step, str) else []

        async def whole():
            contents = [Content.from_function_call(*each[:2], arguments=each[2]) for each in calls]
            message = Message("assistant", words + contents)
            return ChatResponse(messages=[message], **ids)

        async def in_pieces():
            yield ChatResponseUpdate(role="assistant", contents=words, **ids)
            for id, name, text in calls:
                for piece in text[:1], text[1:]:
                    part = Content.from_function_call(id, name, arguments=piece)
                    yield ChatResponseUpdate(role="assistant", contents=[part])

        return self._build_response_stream(in_pieces()) if stream else whole()


def agent(tools, *middleware, holds=None, name="clerk", **options):
    return Agent(
        Scripted(holds), name=name, tools=list(tools), middleware=list(middleware), **options
    )


def replies_in(response):
    contents = (each for message in response.messages for each in message.contents)
    return [each.result for each in contents if each.type == "function_result"]


async def respond(clerk, session, *steps, text="Please.", stream=False, **options):
    clerk.client.steps[:] = steps
    result = clerk.run(text, session=session, stream=stream, **options)
    return await (result.get_final_response() if stream else result)


async def say(clerk, session, *steps, **options):
    return replies_in(await respond(clerk, session, *steps, **options))


def saved(session):
    return json.dumps(session.to_dict())


def brought_back(text):
    return AgentSession.from_dict(json.loads(text))


class Sessions:
    holds, stream = None, False

    def __init__(self, functions, proxy):
        self.clerk = agent(functions, OncewardMiddleware(proxy), holds=self.holds)

    async def say(self, point, text, turns):
        session = brought_back(point) if point else AgentSession(session_id="r")
        steps = [[call(name, **arguments) for name, arguments in calls] for calls in turns]
        replies = await say(self.clerk, session, *steps, text=text, stream=self.stream)
        return saved(session), replies


class Local(Sessions):
    def _edited(self, point, edit):
        session = brought_back(point)
        history = session.state["in_memory"]
        history["messages"] = edit(copy.copy(history["messages"]))
        return saved(session)

    def trim(self, point, exchanges):
        def latest(messages):
            starts = [place for place, each in enumerate(messages) if each.role == "user"]
            return messages[starts[-exchanges] :]

        return self._edited(point, latest)

    def summarise(self, point):
        return self._edited(point, lambda _: [Message("user", ["A summary."])])


class Streamed(Local):
    stream = True


class Responses(Sessions):
    holds = "responses"
    # Every response is recorded, so the run meets a user's words sooner than the table does.
    hides_users = True


class Thread(Responses):
    holds, stream = "thread", True
