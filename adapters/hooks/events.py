"""The events that the gate cannot answer. The record is opened only if it has a part in them."""

from __future__ import annotations

import contextlib
import fcntl
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from onceward.adapters.hooks import gate, state, transcripts
from onceward.adapters.hooks.items import Call, Ending
from onceward.adapters.hooks.rules import Rules
from onceward.adapters.hooks.state import APART, Session, Setup
from onceward.adapters.hooks.transcripts import AGENTS, Index

if TYPE_CHECKING:
    from onceward import Proxy


@dataclass
class Scene:
    """One event, with the conversation that it comes from."""

    event: dict[str, Any]
    setup: Setup
    session: Session
    index: Index
    transcript: str
    thread: str
    """The transcript that has the event's call. In a subtask it is not the conversation's."""

    def run_id(self, *, must: bool) -> str:
        found = self.index.run_of(self.session.name, self.transcript, must=must)
        return found and found.partition(APART)[0] + self.session.suffix

    def news(self) -> Callable[[str, str], bool]:
        """Gives a test of whether the model may not know of a call, by its anchor and its maker."""
        holds = self.index.keeper(self.transcript, self.session.name)
        # A fork may have inherited a summary, and not the briefing that was due after it.
        is_compacted = any(each.is_compacted for _, each, _ in self.index.chain(self.transcript))
        name = self.session.name
        return lambda anchor, maker: (is_compacted and maker != name) or not holds(anchor, maker)

    def turn(self) -> str:
        """A token that changes when a person speaks.

        The event of a prompt that the agent scheduled looks like a person's. Only its line tells,
        which is written after the hook, so the token before it is kept to fall back on.
        """
        token, prompt, earlier, *_ = [*self.session.get("turn").split(" "), "", ""]
        return earlier if self.index.is_automatic(self.transcript, prompt) else token

    def begin_turn(self) -> None:
        prompt = state.file_name(self.event.get("prompt_id") or "")
        # What a person types while the agent works comes under the id of the prompt in hand.
        prompt = "" if self.index.is_automatic(self.transcript, prompt) else prompt
        self.session.put("turn", f"{state.token()} {prompt} {self.turn()}")


def _part_from_others(event: dict[str, Any], setup: Setup) -> None:
    """Two installations with different rules each decide every call, on a run of their own."""
    session, mark = Session(setup, str(event.get("session_id"))), f"by-{event['tool_use_id']}"
    session.begin()
    with open(session.path("lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not session.has(mark):
            session.put(mark, setup.tag)
        elif session.get(mark) != setup.tag:
            session.put(f"apart-{setup.tag}")


@contextlib.contextmanager
def _scene(event: dict[str, Any], setup: Setup) -> Iterator[Scene]:
    """The hooks of one conversation take turns, although its calls may overlap."""
    session = Session(setup, str(event.get("session_id")))
    session.begin()
    with open(session.path("lock"), "w") as lock, contextlib.closing(Index(setup)) as index:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for name in ("turn", "ran"):
            if not session.has(name):
                session.put(name)
        yield Scene(event, setup, session, index, *AGENTS[setup.agent].transcripts_of(event))


def before(event: dict[str, Any], setup: Setup, rules: Rules, proxy: Proxy | None) -> str:
    """The reason to deny the call, or nothing."""
    from onceward.adapters.hooks.effects import effects_of

    call = Call(event["tool_use_id"], event["tool_name"], event["tool_input"], event["cwd"])
    if not effects_of(call.tool, call.arguments, call.folder, rules, is_now=False):
        return ""
    try:
        from onceward.adapters.hooks import governing

        _part_from_others(event, setup)
        with _scene(event, setup) as scene, governing.opened(scene, proxy) as opened:
            effects = effects_of(call.tool, call.arguments, _folder_of(call, scene), rules)
            reason = opened(scene.run_id(must=True)).decide(call, effects)
        gate.note_problem(setup, "record", "")
    except Exception as error:
        cause = gate.cause_of(error)
        gate.note_problem(setup, "record", f"a call could not be recorded: {cause}")
        stop = "" if cause.endswith((".", "?")) else "."
        reason = (
            f"Not run: onceward cannot tell whether this would repeat an earlier call: {cause}"
            f"{stop} Do not send it another way. Tell the user; `onceward hooks status` says more."
        )
    return "" if setup.trial else reason


def _folder_of(call: Call, scene: Scene) -> str:
    """Wait for the call to reach the transcript, since all that came before is then there too."""
    deadline = time.monotonic() + transcripts.WAIT_SECONDS
    while scene.thread != scene.transcript and not os.path.exists(scene.thread):
        if time.monotonic() > deadline:
            break
        time.sleep(0.02)  # Where a subtask's file is cannot be known until it is there.
        scene.thread = AGENTS[scene.setup.agent].transcripts_of(scene.event)[1]
    listed = scene.index.about(scene.thread, call.id, until=lambda _: True)
    problem = (
        f"a call was not found in the transcript {scene.thread or '(the agent gave none)'}. "
        "Repeats within a conversation are still denied, but rewinds and forks may go unnoticed"
    )
    gate.note_problem(scene.setup, "transcript", "" if listed else problem)
    named = (each.folder for each in listed if isinstance(each, Call))
    # Only Codex can run one command in another folder than its event names.
    own = next(named, "") if scene.setup.agent == "codex" else ""
    return os.path.normpath(os.path.join(call.folder, own))


def look(event: dict[str, Any], setup: Setup, proxy: Proxy | None) -> str:
    """Record the calls that have ended. Gives what the model should be told, or nothing."""
    kind = event["hook_event_name"]
    may_brief = kind in ("UserPromptSubmit", "SessionStart", "PostToolBatch")
    may_brief &= not (setup.trial or event.get("agent_id"))
    with _scene(event, setup) as scene:
        session, reported = scene.session, []
        if kind in gate.AFTER_A_CALL:
            call = Call(event["tool_use_id"], event["tool_name"], event["tool_input"])
            reported = [call, AGENTS[setup.agent].ending_in(event)]
        elif kind == "PostToolBatch":
            reported = _after_batch(scene)
        elif kind == "UserPromptSubmit":
            scene.begin_turn()
        if not (run_id := scene.run_id(must=False)):
            return ""
        is_news, briefed = scene.news(), session.get("briefed").split()
        is_due = may_brief and any(
            session.has("compacted") or (call not in briefed and is_news(anchor, maker))
            for call, anchor, maker in scene.index.sent(run_id)
        )
        briefing = ""
        if is_due or session.open_calls():
            from onceward.adapters.hooks import governing

            with governing.opened(scene, proxy) as opened:
                conversation = opened(run_id)
                conversation.settle(reported)
                briefing = conversation.brief() if may_brief else ""
        if may_brief:
            session.drop("compacted")
        return briefing


def _after_batch(scene: Scene) -> list[Call | Ending]:
    """A call of the batch that is still open had no event of its own, so it was not run."""
    calls = [each["tool_use_id"] for each in scene.event["tool_calls"]]
    declined: list[Call | Ending] = []
    for call in calls:
        if not scene.session.has(f"open-{call}") or scene.session.has(f"moved-{call}"):
            continue
        listed = scene.index.about(scene.thread, call, until=lambda each: type(each) is Ending)
        if not any(isinstance(each, Ending) for each in listed):
            declined.append(Ending(call, "declined"))
    if calls and scene.session.has("look") and not scene.event.get("agent_id"):
        scene.session.drop("look")
        # A rewind shows only once the prompt after it is written, which is after its own hook.
        run_id = scene.run_id(must=False)
        if not run_id or scene.index.sent(run_id):
            scene.index.about(scene.thread, calls[0], until=lambda _: True)
    return declined
