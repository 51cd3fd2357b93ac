"""`http_rejected` on the real clients, against a server on loopback."""

import asyncio
import http.server
import os
import socket
import threading
import urllib.request

import pytest

from onceward import InDoubt, http_rejected

REJECTED = [400, 401, 403, 404, 405, 413, 415, 422, 429]
UNPROVEN = [402, 408, 409, 500, 502, 503]


class Handler(http.server.BaseHTTPRequestHandler):
    """Gives the server's `answers` in turn: a status, a URL to go to, "drop", "junk" or "hang"."""

    def do_POST(self):
        self.rfile.read(int(self.headers.get("content-length", 0)))
        answer = self.server.answers.pop(0)
        if answer == "hang":
            self.rfile.read(1)  # Until the client gives up.
        elif answer == "junk":
            self.wfile.write(b"this is no status line\r\n\r\n")
        elif answer != "drop":
            body = b'{"error": {"message": "no", "type": "invalid_request_error"}}'
            self.send_response(answer if isinstance(answer, int) else 303)
            self.send_header("location", str(answer))
            self.send_header("content-type", "application/json")
            self.send_header("content-length", str(len(body)))
            self.send_header("retry-after-ms", "1")
            self.end_headers()
            self.wfile.write(body)

    do_GET = do_POST

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="module")
def server():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def refusing():
    """The URL of a port that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


def through_httpx(url, timeout, module="httpx"):
    client = pytest.importorskip(module)
    client.post(url, timeout=timeout, follow_redirects=True, verify=False).raise_for_status()


def through_httpx2(url, timeout):
    through_httpx(url, timeout, "httpx2")


def through_requests(url, timeout):
    pytest.importorskip("requests").post(url, timeout=timeout).raise_for_status()


def through_urllib(url, timeout):
    urllib.request.build_opener().open(url, b"", timeout)


def through_aiohttp(url, timeout):
    aiohttp = pytest.importorskip("aiohttp")

    async def post():
        async with aiohttp.ClientSession(raise_for_status=True) as session:
            await session.post(url, timeout=aiohttp.ClientTimeout(sock_read=timeout))

    asyncio.run(post())


def stripe_client(url, transport, retries=0):
    return pytest.importorskip("stripe").StripeClient(
        "sk_test_1", base_addresses={"api": url}, http_client=transport, max_network_retries=retries
    )


def through_stripe(url, timeout, retries=0):
    transport = pytest.importorskip("stripe").RequestsClient(timeout=timeout)
    stripe_client(url, transport, retries).v1.refunds.create({"charge": "ch_1"})


def through_async_stripe(url, timeout):
    transport = pytest.importorskip("stripe").HTTPXClient(timeout=timeout, verify_ssl_certs=False)
    asyncio.run(stripe_client(url, transport).v1.refunds.create_async({"charge": "ch_1"}))


def through_openai(url, timeout, retries=0):
    openai = pytest.importorskip("openai")
    transport = openai.DefaultHttpxClient(verify=False)
    options = {"timeout": timeout, "max_retries": retries, "http_client": transport}
    with openai.OpenAI(api_key="none", base_url=url, **options) as client:
        client.batches.cancel("batch_1")


PLAIN = [through_httpx, through_httpx2, through_requests, through_urllib, through_aiohttp]
CLIENTS = [*PLAIN, through_stripe, through_async_stripe, through_openai]


def error_of(client, url, timeout=10, **options):
    with pytest.raises(Exception) as raised:
        client(url, timeout, **options)
    return raised.value


@pytest.mark.parametrize("client", CLIENTS)
def test_only_a_rejection_or_a_connection_never_made_counts(client, server, refusing):
    assert http_rejected(error_of(client, refusing))
    for answer in [*REJECTED, *UNPROVEN, "drop", "junk", "hang"]:
        server.answers = [answer]
        error = error_of(client, server.url, 0.3 if answer == "hang" else 10)
        assert (http_rejected(error), server.answers) == (answer in REJECTED, []), answer


@pytest.mark.parametrize("client", PLAIN)
def test_an_error_after_a_redirect_proves_nothing(client, server, refusing):
    for answers in [server.url, 404], [refusing]:
        server.answers = answers
        assert not http_rejected(error_of(client, server.url))
        assert not server.answers


def test_an_error_after_an_sdks_own_retry_proves_nothing(server, refusing):
    server.answers = [500, 429]
    assert not http_rejected(error_of(through_openai, server.url, retries=1))
    assert not http_rejected(error_of(through_stripe, refusing, retries=1))


def test_a_cause_counts_and_an_error_that_was_being_handled_does_not(server):
    server.answers = [404]
    wrapper, later = RuntimeError(), TimeoutError()
    wrapper.__cause__ = later.__context__ = error_of(through_urllib, server.url)
    unknown = [later, ValueError("429"), ConnectionResetError(), ConnectionRefusedError()]
    assert http_rejected(wrapper) and not any(map(http_rejected, unknown))


async def test_a_rate_limit_locks_no_tool_and_a_server_error_does(shop, server):
    @shop.tool(not_sent=http_rejected)
    def pay() -> None:
        through_urllib(server.url, 10)

    server.answers = [429, 500]
    async with shop.run():
        for error in OSError, OSError, InDoubt:
            with pytest.raises(error):
                await pay()
    assert not server.answers
