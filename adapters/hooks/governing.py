"""Puts a conversation's calls to the record: may they go out, and how did they end."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import psutil

from onceward import Action, Conflict, Denied, InDoubt, NotSent, Proxy, Run
from onceward.adapters._shared.runs import govern_foreign
from onceward.adapters.hooks import claude, config, proof, wording
from onceward.adapters.hooks.effects import Effect, Proof, digest_now
from onceward.adapters.hooks.events import Scene
from onceward.adapters.hooks.items import Call, Ending
from onceward.adapters.hooks.state import APART, file_name
from onceward.turns import REFUSALS, Awareness, Clearance

_SHELLS = ("sh", "bash", "zsh", "dash", "fish", "ksh")


class Note(NamedTuple):
    """What the record keeps of the call that made an entry."""

    call: str
    anchor: str
    """The id by which the conversation's transcript holds the call, or the subtask that made it."""
    session: str
    turn: str
    ran: str
    """These two are the session's tokens at the time."""
    proof: Sequence[Any] = ()
    trial: bool = False
    answers: int = 0
    """How many of the model's questions the user had answered."""
    is_exact: bool = True
    """Whether its digest surely says what it would send, and where git would stand."""


def _agent_process() -> int:
    """The process that ran this hook, behind the shell that it used for that."""
    parents = psutil.Process().parents()
    return next((each.pid for each in parents if each.name() not in _SHELLS), os.getppid())


def _has_child_from(process: int, when: float) -> bool:
    """False for an agent that was started again since, and so has lost what it had running."""
    with contextlib.suppress(psutil.Error):
        for child in psutil.Process(process).children():
            with contextlib.suppress(psutil.Error):
                if child.create_time() < when and child.status() != psutil.STATUS_ZOMBIE:
                    return True
    return False


@contextlib.contextmanager
def opened(scene: Scene, given: Proxy | None) -> Iterator[Callable[[str], Conversation]]:
    """Gives a function that opens a run. With a `given` proxy, this process is the agent's host."""
    settings, setup = config.load(scene.setup), scene.setup
    with contextlib.ExitStack() as stack:
        if given:
            settings = dataclasses.replace(settings, store="")
        else:  # An agent would show a warning as a failure of the hook.
            stack.enter_context(warnings.catch_warnings(action="ignore"))
        proxy = given or stack.enter_context(Proxy(settings.store))
        process = os.getpid() if given else _agent_process()

        def open_run(run_id: str) -> Conversation:
            for name in () if setup.trial else settings.limited:
                govern_foreign(proxy, {name: settings.options(name, trial=False)})
            policy = None if setup.trial else settings.policy
            run = stack.enter_context(proxy.run(run_id, policy=policy))
            return Conversation(scene, settings, proxy, run, process)

        yield open_run


class Conversation:
    def __init__(
        self, scene: Scene, settings: config.Config, proxy: Proxy, run: Run, process: int
    ) -> None:
        self._scene, self._session = scene, scene.session
        self._settings, self._proxy, self._run, self._process = settings, proxy, run, process
        self._holds = scene.index.keeper(scene.transcript, scene.session.name)
        self._made: dict[str, Note] = {}
        """By action, the call that last sent it."""
        self._shown: list[tuple[str, Note]] = []
        """Each lost or doubtful action that a denial has quoted, with the call that was denied."""
        self._going: set[str] = set()
        """The actions whose calls still run in the background."""
        self._turn = scene.turn()
        for entry in run.history(values=False):
            if entry.action and "handoff" in entry.details:
                note = Note(**entry.details["handoff"])
                if entry.kind != "replay":
                    self._made[entry.action] = note
                elif not note.trial and entry.details["repeat"] != "doubled":
                    self._shown.append((entry.action, note))

    def _actions(self) -> list[tuple[Action, Note]]:
        return [(a, self._made[a.id]) for a in self._run.actions() if a.id in self._made]

    def _has(self, note: Note) -> bool:
        return self._holds(note.anchor, note.session)

    def decide(self, call: Call, effects: list[Effect]) -> str:
        """The reason to deny the call. If there is none, its effects are recorded as sent."""
        scene, session = self._scene, self._session
        if session.has(f"open-{call.id}") and any(
            note.call == call.id and action.status == "running" for action, note in self._actions()
        ):
            return ""  # The hooks are installed twice alike, and the other has let it through.
        self.settle([])
        anchor = (
            call.id if scene.thread == scene.transcript else scene.index.latest(scene.transcript)
        )
        tokens = self._turn, session.get("ran")
        answers = scene.index.read(scene.transcript)[1].answers
        note = Note(call.id, anchor, session.name, *tokens, (), scene.setup.trial, answers)
        handoff, is_going = self._run.handoff(call.id), False
        started: list[str] = []
        session.put(f"open-{call.id}", scene.thread)
        scene.index.note_sent(self._run.id, call.id, anchor, session.name)
        try:
            for effect in () if note.trial else effects:
                counted = handoff.counted(effect.name)
                if cause := self._settings.why_uncountable(effect, counted, effects):
                    return f"{wording.NOT_RUN}. {cause}"
            # Each effect is tried, since only what a denial has shown can be lifted after it.
            obstacles = wording.Obstacles()
            for effect in effects:
                try:
                    clearance = self._start(effect, note)
                except REFUSALS as refusal:
                    if isinstance(refusal, Conflict | InDoubt) and self._is_twin(refusal.action):
                        continue
                    if note.trial:
                        raise
                    obstacles.add_refusal(refusal, effect.name, before=len(started))
                    continue
                if not clearance.repeat:
                    started.append(clearance.action)
                elif all(map(self._is_twin, clearance.earlier)):
                    continue
                elif self._settings.rule(effect.name).runs_once:
                    obstacles.taken.append(clearance.earlier[0])
                else:
                    obstacles.repeats.append(clearance)
            store, is_alone = self._settings.shown_store, len(effects) == 1
            reason = wording.denial(obstacles, store, self._going, is_alone=is_alone)
            is_going = not reason
            return reason
        finally:
            if not (is_going or scene.setup.trial):
                for action in started:
                    handoff.report(action, NotSent())
                session.drop(f"open-{call.id}")

    def _is_twin(self, action: Action) -> bool:
        """Whether this conversation's other installation holds a shared key, and so guards it."""
        theirs, ours = action.run_id, self._run.id
        is_beside = theirs != ours and theirs.partition(APART)[0] == ours.partition(APART)[0]
        return is_beside and action.status == "running"

    def _start(self, effect: Effect, note: Note) -> Clearance:
        options = self._settings.options(effect.name, trial=note.trial)
        handoff = self._run.handoff(note.call)
        counted = handoff.counted(effect.name)
        tool = govern_foreign(self._proxy, {effect.name: options})[effect.name]
        request = self._settings.request(effect, counted or ())
        knows = self._awareness(note, effect)
        is_exact = not (effect.unknown or effect.follows_work)
        stored = note._replace(proof=list(effect.proof), is_exact=is_exact)._asdict()
        clearance = handoff.start(tool, request, process=self._process, knows=knows, note=stored)
        if clearance.repeat:
            self._scene.index.note_denial(self._run.id, effect.name, clearance.repeat, note.trial)
        if clearance.repeat and note.trial:
            clearance = handoff.start(tool, request, process=self._process, knows=None, note=stored)
            if clearance.repeat:
                raise Denied(f"{effect.name} has a key that runs once")
        self._session.drop(f"ended-{clearance.action}")  # It may have been declined before.
        if clearance.action and effect.sequel and not is_exact:
            self._session.put(f"sequel-{clearance.action}", json.dumps(effect.sequel))
        return clearance

    def _is_alike(self, effect: Effect, action: Action, note: Note) -> bool:
        """Whether they may be one request, although an earlier part of a line hid that.

        A success must have stood where this call stands. For a doubt, where that cannot be told,
        the same words are enough.
        """
        ended = self._session.get(f"ended-{action.id}")
        if action.tool != effect.name:
            return False
        if ended == effect.digest:
            return True
        is_open = bool(effect.unknown) or not (note.is_exact or ended)
        is_doubt = action.status == "in_doubt"
        return is_open and is_doubt and action.request.get("wording") == effect.wording

    def _awareness(self, now: Note, effect: Effect) -> Awareness:
        def is_this_turn(note: Note) -> bool:
            return (note.session, note.turn) == (now.session, now.turn)

        # One call can run in two forks, if it was deferred before they parted.
        old = {a: n for a, n in self._made.items() if not is_this_turn(n) and n.call != now.call}
        lost = {action for action, note in old.items() if not self._has(note)}
        shown = [(action, note) for action, note in self._shown if self._has(note)]
        return Awareness(
            earlier=old.keys() - lost,
            lost=lost,
            confirmed={a for a, n in shown if not is_this_turn(n) or n.answers < now.answers},
            checked={action for action, note in shown if note.ran != now.ran} - self._going,
            alike={a.id for a, note in self._actions() if self._is_alike(effect, a, note)},
            knows_request=not effect.unknown,
            knows_key=effect.knows_target,
        )

    def settle(self, reported: Sequence[Call | Ending]) -> None:
        """Record the endings that the event has reported, and any that the transcript shows."""
        scene, session = self._scene, self._session
        running: set[str] = set()
        is_new_turn = scene.event["hook_event_name"] == "UserPromptSubmit"
        for action, note in self._actions():
            if note.session != session.name or action.status not in ("running", "in_doubt"):
                continue
            known = self._known(note.call, reported)
            ending = proof.clearest(each for each in known if isinstance(each, Ending))
            if ending is None and is_new_turn and note.anchor == note.call:
                ending = Ending(note.call, "interrupted")
            if ending is None:
                running.update([file_name(note.call)] if action.status == "running" else ())
                continue
            if ending.how == "background" and self._may_go_on(note):
                self._going.add(action.id)
                running.add(file_name(note.call))
            call = next((each for each in known if isinstance(each, Call)), None)
            sequel = session.get(f"sequel-{action.id}")
            session.drop(f"sequel-{action.id}")
            if sequel and ending.how != "background" and any(r.id == note.call for r in reported):
                session.put(f"ended-{action.id}", digest_now(*json.loads(sequel)))
            finding, text = proof.judge(Proof(*note.proof), ending, call)
            # After a kill, the agent makes up an error for the call when it is next started.
            if finding == "in_doubt" and action.status == "in_doubt":
                continue
            outcome = {
                "succeeded": text,
                "unsent": NotSent(),
                "in_doubt": Exception(text),
                "interrupted": InterruptedError(),
            }[finding]
            self._run.handoff(note.call).report(action.id, outcome)
        for name in set(session.open_calls()) - running:
            session.drop(f"open-{name}")
            session.drop(f"moved-{name}")

    def _known(self, call: str, reported: Sequence[Call | Ending]) -> list[Call | Ending]:
        """All that is known of a call, which is followed into the background."""
        scene, session = self._scene, self._session
        thread = session.get(f"open-{call}") or scene.transcript
        known = [each for each in reported if each.id == call]
        is_bare = any(isinstance(each, Ending) and each.how == "unclear" for each in known)
        if is_bare or not known:
            until = (lambda each: isinstance(each, Ending)) if is_bare else None
            known += scene.index.about(thread, call, until)
        moved = next((e for e in known if isinstance(e, Ending) and e.how == "background"), None)
        if noted := session.get(f"moved-{call}"):
            moved = Ending(call, "background", "", *json.loads(noted))
        elif moved and session.has(f"open-{call}"):
            session.put(f"moved-{call}", json.dumps([moved.task, moved.log]))
        if moved:
            known += filter(None, [moved, claude.ending_in_log(moved)])
            for path in dict.fromkeys([thread, scene.transcript]) if moved.task else ():
                known += scene.index.about(path, moved.task)
        return known

    def _may_go_on(self, note: Note) -> bool:
        """Whether a call in the background, of whose end there is no word, may still be running."""
        if not self._session.has(moved := f"moved-{note.call}"):
            return False
        since = os.path.getmtime(self._session.path(moved))
        return note.turn == self._turn or _has_child_from(self._process, since)

    def brief(self) -> str:
        """What the model has not been told, and may not know. Empty if there is nothing."""
        session = self._session
        briefed, is_all = set(session.get("briefed").split()), session.has("compacted")
        sent, is_unseen = self._scene.index.sent(self._run.id), self._scene.news()
        told = {call for call, anchor, maker in sent if is_unseen(anchor, maker)}
        news = []
        for action, note in self._actions():
            is_news = action.status == "in_doubt" or is_unseen(note.anchor, note.session)
            if action.status != "unsent" and (is_all or (is_news and note.call not in briefed)):
                news.append(action)
                told.update([note.call] if is_news else ())
        session.put("briefed", " ".join(briefed | told))
        return wording.briefing(news) if news else ""
