"""The real Claude Code and Codex, each in a home of its own, with a `gh` that only takes notes."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path

import psutil

from tests.agents.model import ScriptedModel, Use

FETCHED = Path(os.environ.get("ONCEWARD_AGENTS", "build/agents")).absolute() / "node_modules"
CHAT_SERVER = Path(__file__).with_name("chat_server.py")
LIMIT_SECONDS = 90

FAKE_GH = """#!/bin/sh
[ "$2" = view ] && exit 0
case "$*" in *stuck*) [ -e ~/tried ] || { touch ~/tried; sleep 30; exit 1; } ;; esac
printf '%s\\n' "$*" >> ~/effects
case "$*" in
  *timeout*) echo 'Post "https://example.test/graphql": timeout' >&2; exit 1 ;;
  *hangs*) sleep 20 ;;
  *slow*) sleep 2 ;;
esac
echo "https://example.test/o/r/issues/$3#issuecomment-$(grep -c '' ~/effects)"
"""


def binary(pattern):
    found = [each for each in FETCHED.glob(pattern) if each.is_file()]
    assert found, f"nothing fits {FETCHED / pattern}; `make agents` fetches the agents"
    return min(found, key=lambda each: len(str(each)))


class Driver:
    """A conversation is named by its id, which `say` gives and takes."""

    def __init__(self, home):
        self.home, self.folder, self.model = home, home / "project", ScriptedModel()
        for each in (self.folder, home / "bin", home / f".{self.name}"):
            each.mkdir(parents=True)
        (home / "effects").write_text("")
        (home / "bin" / "gh").write_text(FAKE_GH)
        (home / "bin" / "gh").chmod(0o700)
        path = f"{home}/bin:/usr/bin:/bin"
        self.env = {"HOME": str(home), "PATH": path, "SHELL": "/bin/bash", "LANG": "C.UTF-8"}
        self.chat_server = [sys.executable, str(CHAT_SERVER), str(home / "effects")]

    def close(self):
        self.model.shutdown()
        self.model.server_close()

    def effects(self):
        return len((self.home / "effects").read_text().splitlines())

    def has_read(self, text):
        """Whether the model was sent this text during the last `say`."""
        return any(text in each for each in self.model.read)

    def onceward(self, *words):
        command = [sys.executable, "-m", "onceward", *words]
        return subprocess.run(
            command, env=self.env, cwd=self.folder, capture_output=True, text=True
        )

    def install(self, *options):
        done = self.onceward("hooks", "install", self.name, *options)
        assert done.returncode == 0, done.stderr

    @contextlib.contextmanager
    def running(self, *words, stdin=subprocess.DEVNULL):
        with (self.home / "stderr").open("a") as errors:
            streams = {"stdin": stdin, "stdout": subprocess.PIPE, "stderr": errors}
            process = subprocess.Popen(words, env=self.env, cwd=self.folder, text=True, **streams)
        with process:
            try:
                yield process
            finally:
                if process.poll() is None:
                    _kill_with_children(process.pid)

    def converse(self, words, script, killed):
        self.model.follow(script)
        before, deadline = self.effects(), time.monotonic() + LIMIT_SECONDS
        with self.running(*words) as process:
            if killed:
                while self.effects() == before:
                    assert process.poll() is None and time.monotonic() < deadline
                    time.sleep(0.02)
                time.sleep(1.5)  # For the transcript to reach the disk.
                _kill_with_children(process.pid)
            return process.communicate(timeout=LIMIT_SECONDS)[0]


def _kill_with_children(pid):
    agent = psutil.Process(pid)
    for each in [agent, *agent.children(recursive=True)]:
        with contextlib.suppress(psutil.NoSuchProcess):
            each.send_signal(signal.SIGKILL)


class ClaudeCode(Driver):
    name = "claude"

    def __init__(self, home):
        super().__init__(home)
        self.program = binary("@anthropic-ai/claude-code-*/claude")
        self.env |= {
            "ANTHROPIC_BASE_URL": self.model.url,
            "ANTHROPIC_API_KEY": "not-a-key",
            "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
        }
        self.options = ["--permission-mode", "default"]
        self.allowed = "Bash,Agent,TaskStop,mcp__chat"

    def say(self, prompt, *script, to=None, how=(), killed=False):
        name = to if to and "--fork-session" not in how else str(uuid.uuid4())
        which = (["--resume", to] if to else []) + (["--session-id", name] if name != to else [])
        words = [self.program, "-p", prompt, *which, *how, *self.options]
        self.converse([*words, "--allowedTools", self.allowed], script, killed)
        return name

    def fork(self, name, prompt, *script):
        return self.say(prompt, *script, to=name, how=["--fork-session"])

    def rewind(self, name, prompt, *script):
        """Go back to the end of the first user turn, and go on from there."""
        (file,) = self.home.glob(f".claude/projects/*/{name}.jsonl")
        lines = [json.loads(line) for line in file.read_text().splitlines()]
        end = next(e for e in lines if e.get("message", {}).get("stop_reason") == "end_turn")
        return self.say(prompt, *script, to=name, how=["--resume-session-at", end["uuid"]])

    def compact(self, name):
        self.say("/compact", to=name)

    def with_chat(self):
        server = {"command": self.chat_server[0], "args": self.chat_server[1:]}
        self.options += ["--mcp-config", json.dumps({"mcpServers": {"chat": server}})]
        return lambda **arguments: Use("mcp__chat__send_message", arguments)

    def subtask(self, *script):
        task = {"description": "Help", "prompt": "Help out.", "run_in_background": False}
        return [Use("Agent", task | {"subagent_type": "general-purpose"}), *script, []]


class Codex(Driver):
    name = "codex"

    def __init__(self, home):
        super().__init__(home)
        self.program = binary("@openai/codex-*/vendor/*/bin/codex")
        self.env["SCRIPTED_KEY"] = "not-a-key"
        self.configure(f"""
            model = "scripted"
            model_provider = "scripted"
            sandbox_mode = "danger-full-access"
            approval_policy = "never"
            check_for_update_on_startup = false
            analytics.enabled = false
            feedback.enabled = false
            [features]
            apps = false
            plugins = false
            remote_plugin = false
            shell_snapshot = false
            daemon_auto_start = false
            daemon_updates = false
            [model_providers.scripted]
            name = "scripted"
            wire_api = "responses"
            env_key = "SCRIPTED_KEY"
            base_url = "{self.model.url}/v1"
        """)

    def configure(self, text):
        with (self.home / ".codex" / "config.toml").open("a") as file:
            print(text, file=file)

    @contextlib.contextmanager
    def app_server(self):
        """Gives `ask`, which makes a request as Codex's own screens do."""
        with self.running(self.program, "app-server", stdin=subprocess.PIPE) as server:

            def ask(method, until=None, **params):
                server.stdin.write(json.dumps({"id": 1, "method": method, "params": params}) + "\n")
                server.stdin.flush()
                for message in map(json.loads, server.stdout):
                    assert "error" not in message, message
                    if message.get("method") == until:
                        return message.get("result")
                raise AssertionError(f"no answer to {method}")

            client = {"name": "tests", "version": "0"}
            ask("initialize", clientInfo=client, capabilities={"experimentalApi": True})
            yield ask
            server.communicate(timeout=LIMIT_SECONDS)

    def install(self, *options):
        super().install(*options)
        self.trust()

    def trust(self):
        """What a person does under /hooks, here for this home alone."""
        with self.app_server() as ask:
            (listed,) = ask("hooks/list", cwds=[str(self.folder)])["data"]
        for hook in listed["hooks"]:
            self.configure(f'[hooks.state."{hook["key"]}"]\ntrusted_hash = "{hook["currentHash"]}"')

    def say(self, prompt, *script, to=None, how="resume", killed=False):
        words = [self.program, "exec", "--json", "--skip-git-repo-check"]
        printed = self.converse([*words, *([how, to] if to else []), prompt], script, killed)
        return json.loads(printed.partition("\n")[0])["thread_id"]

    def fork(self, name, prompt, *script):
        return self.say(prompt, *script, to=name, how="fork")

    def rewind(self, name, prompt, *script):
        """Go back to the end of the first user turn, and go on from there."""
        with self.app_server() as ask:
            ask("thread/resume", threadId=name)
            turns = ask("thread/turns/list", threadId=name, sortDirection="asc")["data"]
            ask("thread/revert", threadId=name, beforeTurnId=turns[1]["id"])
        return self.say(prompt, *script, to=name)

    def compact(self, name):
        with self.app_server() as ask:
            ask("thread/resume", threadId=name)
            ask("thread/compact/start", until="turn/completed", threadId=name)

    def with_chat(self):
        command, *arguments = self.chat_server
        self.configure(f"""
            [mcp_servers.chat]
            command = {json.dumps(command)}
            args = {json.dumps(arguments)}
            required = true
            default_tools_approval_mode = "approve"
        """)
        return lambda **arguments: Use("send_message", arguments, "mcp__chat")
