"""A Chat Completions loop that is rewound. A mock transport plays the model."""

import json
import tempfile
from pathlib import Path

import httpx2
from openai import OpenAI

from onceward import Proxy
from onceward.adapters.openai import Dispatcher

wordings = iter(["Your refund is on its way.", "We have refunded you."])


def model(request):
    """Asks for a refund and an email, and words the email differently each time."""
    message = {"role": "assistant", "content": "Done."}
    if json.loads(request.content)["messages"][-1]["role"] == "user":
        calls = {"refund": {"order": "A1", "cents": 500}, "email": {"text": next(wordings)}}
        message["tool_calls"] = [
            {"id": name, "type": "function", "function": {"name": name, "arguments": json.dumps(a)}}
            for name, a in calls.items()
        ]
    return httpx2.Response(200, json={"choices": [{"message": message}]})


client = OpenAI(api_key="unused", http_client=httpx2.Client(transport=httpx2.MockTransport(model)))
effects = []

with tempfile.TemporaryDirectory() as folder, Proxy(Path(folder, "agent.db")) as proxy:

    @proxy.once(key="order")
    def refund(order: str, cents: int) -> str:
        """Refund an order."""
        effects.append("refund")
        return f"refunded {cents} cents"

    @proxy.when_meant
    def email(text: str) -> str:
        """Write to the customer."""
        effects.append("email")
        return "message 1 sent"

    dispatcher = Dispatcher(proxy, [refund, email], run_id="ticket-7")

    for title in ("First answer", "The user presses 'regenerate'"):
        print(title)
        messages = [{"role": "user", "content": "Refund order A1."}]
        while True:
            reply = client.chat.completions.create(
                model="scripted", messages=messages, tools=dispatcher.chat_tools()
            )
            messages.append(reply.choices[0].message)
            if not (results := dispatcher.dispatch(messages)):
                break
            messages += results
            for result in results:
                print(f"  {result['tool_call_id']}:", result["content"].replace("\n", "\n    "))

print("Effects:", effects)
assert effects == ["refund", "email"]
