"""An MCP server with no SDK, which answers each call as its arguments say, right or wrong.

`mcp_puppet.py FOLDER` serves stdio. `puppet.json` there has its `pages` of tools by cursor, and
its `version`. A call adds a line to `ledger`, reports progress while the file `hold` exists, and
then sends its argument `reply`, a piece of JSON text, or else a numbered receipt. Its argument
`frame` is the whole reply, with ID for the request's id.
"""

import json
import os
import sys
import threading
import time
from pathlib import Path

MODERN = "2026-07-28"


class Puppet:
    def __init__(self, folder, send):
        self.folder, self.send = Path(folder), send
        self.script = json.loads((self.folder / "puppet.json").read_text())
        self.hello = None
        self.roots = None
        self.has_roots = threading.Event()

    def answer(self, message):
        """The text of the reply, or None."""
        method, params = message.get("method"), message.get("params", {})
        if method == "notifications/initialized" and "roots" in self.hello["capabilities"]:
            self.send(json.dumps({"jsonrpc": "2.0", "id": "roots", "method": "roots/list"}))
        elif method is None:
            self.roots = message.get("result")
            self.has_roots.set()
        if method is None or "id" not in message:
            return None
        body = self.body(method, params)
        if frame := params.get("arguments", {}).get("frame"):
            return frame.replace("ID", json.dumps(message["id"]))
        if not isinstance(body, str):
            body = f'"result": {json.dumps(body)}'
        return f'{{"jsonrpc": "2.0", "id": {json.dumps(message["id"])}, {body}}}'

    def body(self, method, params):
        offers = {"capabilities": self.script.get("capabilities", {"tools": {}})}
        is_modern = self.script["version"] == MODERN
        if method == "server/discover" and is_modern:
            return offers | {"supportedVersions": [MODERN]}
        if method == "initialize" and not is_modern:
            self.hello = params
            about = {"name": "puppet", "version": "1"}
            return offers | {"protocolVersion": self.script["version"], "serverInfo": about}
        if (
            method == "tools/list"
            and (cursor := params.get("cursor", "first")) in self.script["pages"]
        ):
            if self.hello and "roots" in self.hello["capabilities"]:
                self.has_roots.wait()
            return self.script["pages"][cursor]
        if method == "tools/call":
            return self.call(params)
        return '"error": {"code": -32601, "message": "Method not found"}'

    def call(self, params):
        arguments = params.get("arguments", {})
        if params["name"] == "about":
            about = {"hello": self.hello, "roots": self.roots, "pid": os.getpid()}
            return {"content": [], "structuredContent": about | {"env": dict(os.environ)}}
        with open(self.folder / "ledger", "a+") as ledger:
            ledger.write(json.dumps([params["name"], arguments]) + "\n")
            ledger.seek(0)
            receipt = f"receipt {len(ledger.readlines())}"
        while (self.folder / "hold").exists():
            if token := params.get("_meta", {}).get("progressToken"):
                news = {"progressToken": token, "progress": time.monotonic()}
                note = {"jsonrpc": "2.0", "method": "notifications/progress", "params": news}
                self.send(json.dumps(note))
            time.sleep(0.02)
        return arguments.get("reply") or {"content": [{"type": "text", "text": receipt}]}


def serve(folder):
    writing = threading.Lock()

    def send(line):
        with writing:
            sys.stdout.buffer.write(f"{line}\n".encode())
            sys.stdout.flush()

    def work(message):
        if reply := puppet.answer(message):
            send(reply)

    puppet = Puppet(folder, send)
    for line in sys.stdin.buffer:
        threading.Thread(target=work, args=[json.loads(line)], daemon=True).start()


if __name__ == "__main__":
    serve(sys.argv[1])
    os._exit(0)
