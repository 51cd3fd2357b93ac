"""A scripted model behind the SDK's own client, through a mock transport."""

import itertools
import json

import anthropic
import httpx2

_ids = itertools.count()
REQUEST = {"model": "scripted", "max_tokens": 100}


def use(name, id=None, /, **arguments):
    return {"type": "tool_use", "id": id or f"toolu_{next(_ids)}", "name": name, "input": arguments}


def text(words):
    return {"type": "text", "text": words}


def said(*blocks):
    return {"role": "assistant", "content": list(blocks)}


def user(content):
    return {"role": "user", "content": content}


def results_in(messages):
    listed = (each["content"] for each in messages if isinstance(each["content"], list))
    blocks = (block for content in listed for block in content if isinstance(block, dict))
    return [block for block in blocks if block["type"] == "tool_result"]


class Model:
    """Gives each reply in turn, and then answers in words. A reply is a list of blocks, or a pair
    of that and a stop reason."""

    def __init__(self, *replies):
        self.replies, self.requests = list(replies), []
        self.fields = {}
        """More fields for each reply."""

    def client(self):
        transport = httpx2.MockTransport(self.respond)
        return anthropic.Anthropic(api_key="unused", http_client=httpx2.Client(transport=transport))

    def async_client(self):
        http = httpx2.AsyncClient(transport=httpx2.MockTransport(self.respond))
        return anthropic.AsyncAnthropic(api_key="unused", http_client=http)

    @property
    def read(self):
        """Each result that the model was sent, once."""
        sent = (results_in(each["messages"]) for each in self.requests)
        return list({block["tool_use_id"]: block for each in sent for block in each}.values())

    def respond(self, request):
        self.requests.append(body := json.loads(request.content))
        reply = self.replies.pop(0) if self.replies else ([text("Done.")], "end_turn")
        content, stop_reason = reply if isinstance(reply, tuple) else (reply, "tool_use")
        message = {
            "id": f"msg_{next(_ids)}",
            "type": "message",
            "role": "assistant",
            "model": "scripted",
            "usage": {"input_tokens": 1, "output_tokens": 1},
            **self.fields,
        }
        if not body.get("stream"):
            whole = message | {"content": content, "stop_reason": stop_reason}
            return httpx2.Response(200, json=whole)
        events = _events(message, content, stop_reason)
        lines = "".join(f"event: {e['type']}\ndata: {json.dumps(e)}\n\n" for e in events)
        return httpx2.Response(200, text=lines, headers={"content-type": "text/event-stream"})


def _events(message, content, stop_reason):
    yield {"type": "message_start", "message": message | {"content": []}}
    for index, block in enumerate(content):
        empty = block | {"input": {}} if block["type"] == "tool_use" else block
        yield {"type": "content_block_start", "index": index, "content_block": empty}
        if block["type"] == "tool_use":
            delta = {"type": "input_json_delta", "partial_json": json.dumps(block["input"])}
            yield {"type": "content_block_delta", "index": index, "delta": delta}
        yield {"type": "content_block_stop", "index": index}
    delta = {"stop_reason": stop_reason}
    yield {"type": "message_delta", "delta": delta, "usage": {"output_tokens": 1}}
    yield {"type": "message_stop"}
