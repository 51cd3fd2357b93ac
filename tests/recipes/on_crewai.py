"""The manual's recipe for CrewAI, with a scripted model."""

import json

import pytest

from onceward.adapters.generic import OncewardTools
from tests.recipes import kit

crewai, hooks, crew_tools = kit.load("crewai", "crewai.hooks", "crewai.tools")
proxy = kit.proxy
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

BARE = ("tools.new_attempt()", "pass")
PERSONA = {"role": "clerk", "goal": "Help.", "backstory": "A clerk."}


def email(text):
    return "send_email", {"text": text}


class Scripted(crewai.BaseLLM):
    """Each line of its script is a call, an error or a final answer."""

    script: list
    is_native: bool
    read: list

    def supports_function_calling(self):
        return self.is_native

    def call(self, messages, *args, **options):
        self.read.extend(str(each.get("content")) for each in messages)
        line = self.script.pop(0)
        if isinstance(line, Exception):
            raise line
        if isinstance(line, str):
            return line if self.is_native else f"Final Answer: {line}"
        name, arguments = line[0], json.dumps(line[1])
        if self.is_native:
            function = {"name": name, "arguments": arguments}
            return [{"id": f"call_{len(self.script)}", "type": "function", "function": function}]
        return f"Thought: go on\nAction: {name}\nAction Input: {arguments}"


@pytest.fixture(params=["native calls", "calls in text"])
def serve(proxy, request):
    """Gives the emails that were sent, and all that the model read."""

    def serve(script, *, repeat="auto", jobs=1, without=None, **persona):
        sent, is_native = [], request.param == "native calls"
        llm = Scripted(model="scripted", script=list(script), is_native=is_native, read=[])
        kit.recipe(
            "CrewAI",
            without=without,
            **{name: getattr(crewai, name) for name in ("Agent", "Crew", "Task")},
            before_llm_call=hooks.before_llm_call,
            tool=crew_tools.tool,
            proxy=proxy,
            OncewardTools=OncewardTools,
            send_email=kit.mailer(proxy, sent, repeat),
            llm=llm,
            persona=PERSONA | persona,
            jobs=[{"description": f"Job {n}.", "expected_output": "A word."} for n in range(jobs)],
            check=lambda output: (output.raw != "bad", output.raw),
            message_id="m1",
        )
        assert llm.script == []
        return sent, "\n".join(llm.read)

    yield serve
    hooks.clear_before_llm_call_hooks()


@pytest.mark.parametrize("repeat", [True, "auto"])
@pytest.mark.parametrize("failure", ["bad", RuntimeError("overloaded")], ids=["guardrail", "error"])
@pytest.mark.parametrize(("without", "times"), [(BARE, 2), (None, 1)], ids=["without", "with"])
def test_a_retry(serve, repeat, failure, without, times):
    emails = [email("Hello Ann"), email("Hello Bob")]
    sent, read = serve([*emails, failure, *emails, "good"], repeat=repeat, without=without)
    assert sent == ["Hello Ann", "Hello Bob"] * times
    assert ("Already done" in read) == (times == 1)


@pytest.mark.parametrize("repeat", [False, True, "auto"])
def test_a_reworded_email_is_refused(serve, repeat):
    sent, read = serve([email("Hello"), "bad", email("Hi"), "good"], repeat=repeat)
    assert sent == ["Hello"] and "may be a rewording" in read


@pytest.mark.parametrize("serve", ["calls in text"], indirect=True)
def test_a_refusal_that_is_raised_never_reaches_the_model(serve):
    script = [email("Hello"), "bad", email("Hi"), "good"]
    sent, read = serve(script, repeat=True, without=(", on_refusal=str", ""))
    assert sent == ["Hello", "Hi"] and "may be a rewording" not in read


def test_a_later_tasks_retry_leaves_the_earlier_task_alone(serve):
    sent, _ = serve([email("One"), "good", email("Two"), "bad", email("Two"), "good"], jobs=2)
    assert sent == ["One", "Two"]


def test_a_task_with_a_time_limit_runs_in_a_thread(serve):
    script = [email("Hello"), "bad", email("Hello"), "good"]
    assert serve(script, repeat=True, max_execution_time=120)[0] == ["Hello"]


def test_delegating_is_no_retry(serve):
    delegate = "delegate_work_to_coworker", {"task": "Mail.", "context": "-", "coworker": "aide"}
    aide = 'Agent(**persona | {"role": "aide"}, llm=llm, tools=clerk.tools)'
    work = [email("One"), delegate, email("Two"), "done", email("Three")]
    with_aide = ("agents=[clerk]", f"agents=[clerk, {aide}]")
    sent, read = serve([*work, "bad", *work, "good"], without=with_aide, allow_delegation=True)
    assert sent == ["One", "Two", "Three"] and "Refused" not in read
