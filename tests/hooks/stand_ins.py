"""Stand-ins for the two agents, which send the hooks' events and write transcripts as they do."""

import itertools
import json
import os
from pathlib import Path

from onceward.adapters.hooks import gate
from onceward.adapters.hooks.state import Setup

_numbers = itertools.count(1)


def fresh(kind):
    return f"{kind}-{next(_numbers):06}"


class StandIn:
    def __init__(self, trial=False):
        self.session, self.setup, self.sent, self.told = fresh("s"), Setup(self.name), [], []
        self.setup.trial, self.subtask = trial, None
        self.begin_file()

    def write(self, line, path=None):
        path = Path(path or self.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            print(json.dumps(line | {"timestamp": fresh("t")}), file=file)

    def event(self, kind, **fields):
        return {
            "hook_event_name": kind,
            "session_id": self.session,
            "transcript_path": str(self.path),
            "cwd": os.getcwd(),
            **({"agent_id": self.subtask} if self.subtask else {}),
            **fields,
        }

    def hook(self, kind, **fields):
        reply = gate.answer(self.event(kind, **fields), self.setup).get("hookSpecificOutput", {})
        assert reply.get("permissionDecision", "deny") == "deny"
        self.told += [reply["additionalContext"]] if "additionalContext" in reply else []
        return reply.get("permissionDecisionReason", "")

    def begin(self, what, **arguments):
        """Gives the call, and the reason if it is denied."""
        tool, arguments = (what, arguments) if arguments else ("Bash", {"command": what})
        call = {"tool_use_id": fresh("call"), "tool_name": tool, "tool_input": arguments}
        self.write_call(call)
        if denial := self.hook("PreToolUse", **call):
            self.decline(call)
        return call, denial

    def run(self, what, output="", status=0, **arguments):
        """Gives the reason if it is denied, and otherwise nothing."""
        call, denial = self.begin(what, **arguments)
        if not denial:
            self.sent.append(what)
            self.end(call, output, status)
        return denial

    def compact(self):
        self.write_compaction()
        self.hook("SessionStart", source="compact")


class Claude(StandIn):
    name, subtasks = "claude", "subagents"

    def begin_file(self):
        self.path, self.last = Path.home() / ".claude/projects/p" / f"{self.session}.jsonl", None

    def add(self, kind, **fields):
        line = {"type": kind, "uuid": fresh("line"), "parentUuid": self.last} | fields
        if self.subtask:
            own = self.path.with_suffix("") / self.subtasks / f"agent-{self.subtask}.jsonl"
            line.pop("toolUseResult", None)
            self.write(line | {"isSidechain": True}, own)
        else:
            self.write(line)
            self.last = line["uuid"]

    def say(self, text="Go on.", **fields):
        self.prompt = fresh("prompt")
        self.hook("UserPromptSubmit", prompt=text, prompt_id=self.prompt)
        self.add("user", message={"content": text}, turnPromptId=self.prompt, **fields)
        self.add("assistant", message={"id": fresh("msg"), "content": [{"type": "text"}]})

    def write_call(self, call):
        block = {"id": call["tool_use_id"], "name": call["tool_name"], "input": call["tool_input"]}
        message = {"id": fresh("msg"), "content": [block | {"type": "tool_use"}]}
        self.add("assistant", message=message, cwd=os.getcwd())

    def result(self, call, text, is_error, **fields):
        block = {"type": "tool_result", "tool_use_id": call["tool_use_id"], "content": text}
        self.add("user", message={"content": [block | {"is_error": is_error}]}, **fields)

    def _result(self, call, text, is_error, **fields):
        self.result(call, text, is_error, **fields)
        self.hook("PostToolBatch", tool_calls=[call])

    def end(self, call, output="", status=0):
        if status:
            self.hook("PostToolUseFailure", **call, error=f"Exit code {status}\n{output}")
        else:
            self.hook("PostToolUse", **call, tool_response={"stdout": output, "stderr": ""})
        self._result(call, output, bool(status), toolUseResult={"stdout": output})

    def decline(self, call):
        self._result(call, "No.", True, permissionDecision={"decision": "reject"})

    def answer(self, *said):
        """The model asks a question through a tool."""
        facts = {"questions": ["Again?"], "answers": dict(enumerate(said))}
        self.result({"tool_use_id": fresh("call")}, "Answered.", False, toolUseResult=facts)

    def refuse(self, call):
        """The user says no at the permission prompt, which ends the turn."""
        self.result(call, "No.", True, toolDenialKind="user-rejected", toolDenialBeforeRun=True)

    def background(self, call):
        self.task = fresh("b").replace("-", "")
        self.log = Path.home() / f"{self.task}.output"
        if call["tool_name"] == "Bash":
            self.log.touch()
            text = f"Command running in background with ID: {self.task}. "
            text += f"Output is being written to: {self.log}. Wait."
            response = {"backgroundTaskId": self.task, "backgroundOutputPath": str(self.log)}
        else:
            text = (
                f'MCP tool "chat/send" is slow. It was moved to the background as task {self.task}'
            )
            response = [{"type": "text", "text": text}]
        self.hook("PostToolUse", **call, tool_response=response)
        self._result(call, text, False, toolUseResult=response)

    def complete(self, call, output="", status=0):
        """A call ends in the background."""
        if call["tool_name"] == "Bash":
            self.log.write_text(f"{output}\n\n[exited with code {status}]\n")
            rest = f"<summary>Background command completed (exit code {status})</summary>"
        else:
            rest = f"<summary>MCP task ended.</summary>\n<result>\n{output}\n</result>"
        notice = f"<task-notification>\n<task-id>{self.task}</task-id>\n"
        notice += f"<status>{'failed' if status else 'completed'}</status>\n{rest}"
        self.write({"type": "queue-operation", "operation": "enqueue", "content": notice})

    def write_compaction(self):
        self.add("system", subtype="compact_boundary", parentUuid=None)

    def point(self):
        return self.last

    def rewind(self, point):
        self.last = point

    def fork(self):
        fork = Claude()
        fork.hook("SessionStart", source="fork")
        lines = self.path.read_text().splitlines(keepends=True)
        start = max((n for n, line in enumerate(lines) if "compact_boundary" in line), default=0)
        fork.path.write_text("".join(lines[start:]))
        fork.last = self.last
        return fork


class Codex(StandIn):
    name = "codex"

    def begin_file(self, base=None):
        self.thread = fresh("thread") if hasattr(self, "thread") else self.session
        name = self.session if self.thread == self.session else f"{self.session}_{self.thread}"
        self.path = (
            Path.home() / ".codex/sessions/2026/01/02" / f"rollout-{fresh('t')}-{name}.jsonl"
        )
        meta = {"id": self.session, "cwd": os.getcwd(), "history_base": base}
        self.write({"type": "session_meta", "payload": meta})

    def event(self, kind, **fields):
        return super().event(kind, **{"transcript_path": str(self._own())} | fields)

    def _own(self):
        return self.path.with_name(f"rollout-0-{self.subtask}.jsonl") if self.subtask else self.path

    def add(self, kind, **payload):
        self.write({"type": kind, "payload": payload}, self._own())

    def say(self, text="Go on."):
        self.hook("UserPromptSubmit", prompt=text)
        self.add("event_msg", type="item_completed", item={"type": "UserMessage"})

    workdir = None

    def write_call(self, call):
        name, arguments = call["tool_name"], call["tool_input"]
        if name == "Bash":
            name, arguments = "exec_command", {"cmd": arguments["command"], "workdir": self.workdir}
        fields = {"name": name, "arguments": json.dumps(arguments), "call_id": call["tool_use_id"]}
        self.add("response_item", type="function_call", **fields)

    def output(self, call, text):
        self.add(
            "response_item", type="function_call_output", call_id=call["tool_use_id"], output=text
        )

    def complete(self, call, output="", status=0):
        item = {"type": "CommandExecution", "id": call["tool_use_id"], "exit_code": status}
        item |= {"status": "failed" if status else "completed", "aggregated_output": output}
        self.add("event_msg", type="item_completed", item=item)

    def end(self, call, output="", status=0):
        self.complete(call, output, status)
        if call["tool_name"] == "Bash" or not status:
            self.hook("PostToolUse", **call, tool_response=output)

    def decline(self, call):
        self.output(call, "exec command rejected by user")

    refuse = decline

    def answer(self, *said):
        text = json.dumps({"answers": {"q": {"answers": said}}}, separators=",:")
        self.output({"tool_use_id": fresh("call")}, text)

    def background(self, call):
        self.output(call, "Process running with session ID 1\nOutput:\n")

    def write_compaction(self):
        self.add("compacted", message="A summary.")

    def point(self):
        return {"thread_id": self.thread, "end_byte_offset": self.path.stat().st_size}

    def rewind(self, point):
        self.begin_file(point)

    def fork(self):
        fork = Codex()
        fork.path.unlink()
        del fork.thread
        fork.begin_file(self.point())
        fork.hook("SessionStart", source="fork")
        return fork
