"""A model on loopback that follows a script, in the dialects of Claude Code and of Codex."""

import itertools
import json
import secrets
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

TOKENS = {"input_tokens": 1, "output_tokens": 1}


class Use(NamedTuple):
    """A call to a tool other than the shell."""

    tool: str
    arguments: dict
    namespace: str | None = None


def fresh(kind):
    return f"{kind}_{secrets.token_hex(8)}"


def as_messages(calls):
    head = {"id": fresh("msg"), "type": "message", "role": "assistant", "model": "scripted"}
    events = [("message_start", {"message": head | {"content": [], "usage": TOKENS}})]
    for index, call in enumerate(calls or [None]):
        if call is None:
            opening, rest = {"type": "text", "text": ""}, {"type": "text_delta", "text": "Over."}
        else:
            use = call if isinstance(call, Use) else Use("Bash", {"command": call})
            opening = {"type": "tool_use", "id": fresh("toolu"), "name": use.tool, "input": {}}
            rest = {"type": "input_json_delta", "partial_json": json.dumps(use.arguments)}
        events += [
            ("content_block_start", {"index": index, "content_block": opening}),
            ("content_block_delta", {"index": index, "delta": rest}),
            ("content_block_stop", {"index": index}),
        ]
    why = {"stop_reason": "tool_use" if calls else "end_turn"}
    return [*events, ("message_delta", {"delta": why, "usage": TOKENS}), ("message_stop", {})]


def as_responses(calls):
    def item(call):
        use = call if isinstance(call, Use) else Use("exec_command", {"cmd": call, "login": False})
        names = {"name": use.tool, "call_id": fresh("call"), "id": fresh("fc")}
        names |= {"namespace": use.namespace} if use.namespace else {}
        return names | {"type": "function_call", "arguments": json.dumps(use.arguments)}

    words = [{"type": "output_text", "text": "Over."}]
    answer = {"type": "message", "role": "assistant", "id": fresh("msg"), "content": words}
    whole = {"response": {"id": fresh("resp"), "usage": TOKENS | {"total_tokens": 2}}}
    done = [("response.output_item.done", {"item": i}) for i in [*map(item, calls)] or [answer]]
    return [("response.created", whole), *done, ("response.completed", whole)]


class ScriptedModel(ThreadingHTTPServer):
    """Each step of its script is one message: a call, a list of calls, or `[]` to say that it is
    done. A step may also be a function that gives one of those, from the text of the request."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.follow([])
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def follow(self, script):
        self.steps = itertools.chain(script, itertools.repeat([]))
        self.read = []
        """What it has been sent since."""

    def handle_error(self, request, client_address):
        """An agent that is killed leaves its request unfinished."""


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        text = self.rfile.read(int(self.headers["Content-Length"])).decode()
        request, step = json.loads(text), []
        if not request.get("stream"):
            self.send_error(404)
            return
        if request.get("tools"):
            self.server.read.append(text)
            step = next(self.server.steps)
            step = step(text) if callable(step) else step
        dialect = as_messages if "messages" in request else as_responses
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        for kind, fields in dialect(step if isinstance(step, list) else [step]):
            data = json.dumps({"type": kind} | fields)
            self.wfile.write(f"event: {kind}\ndata: {data}\n\n".encode())

    def log_message(self, *_):
        pass
