"""A support chat whose large refunds wait for a person, are sent by a worker, and resume the chat.

`uvicorn refund_service:app --workers 2` serves it from the current folder. Run as a script, it
starts that service on loopback, asks for a refund, and approves it from another process.
"""

import contextlib
import fcntl
import hashlib
import os
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("LANGSMITH_TRACING", "false")

from fastapi import Body, FastAPI
from langchain.agents import create_agent
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langgraph.checkpoint.sqlite import SqliteSaver

from onceward import Proxy
from onceward.adapters.langchain import OncewardMiddleware

proxy = Proxy("agent.db")


@proxy.once(key="order", approval=lambda cents: cents > 50_000)
def refund(order: str, cents: int) -> str:
    """Refund an order."""
    with open("bank.txt", "a") as bank:
        print(order, cents, file=bank)
    return f"refunded {cents} on order {order}"


class Clerk(BaseChatModel):
    """Stands in for a model. It refunds the order that a message ends with, and reports back."""

    @property
    def _llm_type(self):
        return "clerk"

    def bind_tools(self, tools, **options):
        return self

    def _generate(self, messages, stop=None, run_manager=None, **options):
        reply = AIMessage(messages[-1].text.splitlines()[-1])
        if messages[-1].type == "human":
            arguments = {"order": messages[-1].text.split()[-1], "cents": 90_000}
            reply = AIMessage("", tool_calls=[{"name": "refund", "args": arguments, "id": "1"}])
        return ChatResult(generations=[ChatGeneration(message=reply)])


def thread(chat):
    return {"configurable": {"thread_id": chat}}


@contextlib.contextmanager
def one_at_a_time(chat):
    """LangGraph lets two invocations of a thread overlap, so a chat service needs a lock."""
    with open(f"{hashlib.sha256(chat.encode()).hexdigest()}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


# All the glue: pause for approvals, be a worker, and resume a chat when there is news of its call.
guard = OncewardMiddleware(proxy, on_approval="interrupt")


def resume(finished):
    with one_at_a_time(finished.run_id):
        if app.state.agent.get_state(thread(finished.run_id)).next:
            app.state.agent.invoke(None, thread(finished.run_id))


@contextlib.asynccontextmanager
async def lifespan(app):
    with contextlib.closing(sqlite3.connect("chats.db", 30, check_same_thread=False)) as chats:
        saver = SqliteSaver(chats)
        app.state.agent = create_agent(Clerk(), [refund], middleware=[guard], checkpointer=saver)
        async with proxy, proxy.working(on_finished=resume):
            yield


app = FastAPI(lifespan=lifespan)


@app.get("/chats/{chat}")
def look(chat: str):
    state = app.state.agent.get_state(thread(chat))
    messages = state.values.get("messages", [])
    return {
        "answers": [each.text for each in messages if each.type == "ai" and each.text],
        "waits_for": [each.value["onceward"]["request_id"] for each in state.interrupts],
    }


@app.post("/chats/{chat}")
def say(chat: str, text: str = Body(embed=True)):
    with one_at_a_time(chat):
        app.state.agent.invoke({"messages": [("user", text)]}, thread(chat))
    return look(chat)


def demonstrate(folder, client):
    (request,) = client.post("/chats/ana", json={"text": "Refund order 42"}).json()["waits_for"]
    print(f"The chat waits for the request {request}.")
    approve = ["approve", request, "--by", "dana", "--send", "--store", "agent.db"]
    subprocess.run([sys.executable, "-m", "onceward", *approve], cwd=folder, check=True)
    deadline = time.monotonic() + 60
    while not (answers := client.get("/chats/ana").json()["answers"]):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    print(f"The chat has gone on: {answers}")
    assert answers == ["refunded 90000 on order 42"]
    assert Path(folder, "bank.txt").read_text() == "42 90000\n"


if __name__ == "__main__":
    import httpx

    with tempfile.TemporaryDirectory() as folder, socket.create_server(("127.0.0.1", 0)) as port:
        serve = [sys.executable, "-m", "uvicorn", "refund_service:app", "--workers", "2"]
        serve += ["--app-dir", str(Path(__file__).resolve().parent), "--log-level", "warning"]
        serve += ["--fd", str(port.fileno()), "--timeout-worker-healthcheck", "60"]
        url = f"http://127.0.0.1:{port.getsockname()[1]}"
        with subprocess.Popen(serve, cwd=folder, pass_fds=[port.fileno()]) as service:
            try:
                with httpx.Client(base_url=url, timeout=60, trust_env=False) as client:
                    demonstrate(folder, client)
            finally:
                service.terminate()
