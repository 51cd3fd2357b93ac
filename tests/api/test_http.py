"""`http_rejected` on the real clients, against a server on loopback."""

import concurrent.futures
import contextlib
import functools
import http.server
import os
import socket
import sys
import threading
import types

import pytest

from onceward import InDoubt, http_rejected
from tests.api import http_clients as clients
from tests.store.processes import FORK

REJECTED = [400, 401, 403, 404, 405, 413, 415, 422, 429]
UNPROVEN = [402, 408, 409, 500, 502, 503, "drop", "junk", "hang"]

SHOWING = [
    *(clients.httpx, clients.httpx2, clients.httpx_with_hook, clients.async_httpx),
    *(clients.requests, clients.plain_urllib, clients.aiohttp, clients.aiohttp_raising_later),
    *(clients.openai, clients.anthropic, clients.boto3, clients.twilio, clients.async_twilio),
]
"""These make one request, and their errors show that."""
HIDING = [clients.stripe, clients.async_stripe, clients.slack, clients.async_slack]
"""These have their retries off, which a status from them does not show."""
RETRYING = [
    *(clients.retrying_requests, clients.urllib3, clients.urllib3_put, clients.aiohttp_put),
    *(clients.aiohttp_put_raising_later, clients.handwritten_retry),
    *(clients.tenacity, clients.tenacity_wrapping, clients.tenacity_block, clients.async_tenacity),
    *(clients.retrying_boto3, clients.legacy_boto3, clients.retrying_openai),
    *(clients.retrying_anthropic, clients.retrying_twilio, clients.retrying_async_twilio),
    clients.async_twilio_delete,
]
RETRYING_UNSEEN = [
    *(clients.retrying_stripe, clients.retrying_slack),
    *(clients.aiohttp_with_middleware, clients.openai_without_its_count),
]

with_retries_off = functools.partial(http_rejected, retries_off=True)


class Handler(http.server.BaseHTTPRequestHandler):
    """Gives the server's `answers` in turn, and then the last one again.

    An answer is a status, a URL to go to, "drop", "junk", "hang", or "die" to stop listening.
    """

    def do_POST(self):
        self.rfile.read(int(self.headers.get("content-length", 0)))
        answers, self.server.requests = self.server.answers, self.server.requests + 1
        answer = answers.pop(0) if len(answers) > 1 else answers[0]
        if answer == "hang":
            self.rfile.read(1)  # Until the client gives up.
        elif answer == "junk":
            self.wfile.write(b"this is no status line\r\n\r\n")
        elif answer == "die":
            self.server.shutdown()
            self.server.socket.shutdown(socket.SHUT_RDWR)  # The port stays ours.
        elif answer != "drop":
            body = b'{"error": {"message": "no", "type": "invalid_request_error"}}'
            self.send_response(answer if isinstance(answer, int) else 303)
            self.send_header("location", str(answer))
            self.send_header("content-type", "application/json")
            self.send_header("content-length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    do_GET = do_PUT = do_DELETE = do_POST

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr("random.random", lambda: 0.0)  # boto3 pauses for a random time.


@pytest.fixture
def refusing():
    """The URL of a port that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def server():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = free.getsockname()
    # Bound to a named port, the socket keeps it after it has stopped listening.
    with http.server.ThreadingHTTPServer(address, Handler) as server:
        server.url, server.requests = f"http://127.0.0.1:{server.server_port}", 0
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def error_of(client, url, timeout=10):
    with pytest.raises(Exception) as raised:
        client(url, timeout)
    return raised.value


def error_after(server, client, *answers):
    server.answers, server.requests = list(answers), 0
    error = error_of(client, server.url, 0.2 if "hang" in answers else 10)
    assert server.requests or "hang" in answers, error
    return error


@pytest.mark.parametrize("client", [*SHOWING, *HIDING])
def test_only_a_rejection_or_a_connection_never_made_counts(client, server, refusing):
    assert http_rejected(error_of(client, refusing))
    for answer in [*REJECTED, *UNPROVEN]:
        error = error_after(server, client, answer)
        assert with_retries_off(error) == (answer in REJECTED), answer
        assert http_rejected(error) == (answer in REJECTED and client in SHOWING), answer


@pytest.mark.parametrize("client", [*SHOWING, *HIDING, *RETRYING, *RETRYING_UNSEEN])
def test_nothing_counts_once_a_request_has_landed(client, server, refusing):
    repeated = 0
    for answers in (
        *(["drop", 429], ["drop", 404], [500, 429], [500, 400]),
        *([server.url, 404], [server.url, 429], [refusing], ["die"]),
    ):
        error = error_after(server, client, *answers)
        repeated += server.requests > 1 and answers[0] != server.url
        assert not http_rejected(error), answers
        if client in (*SHOWING, *RETRYING):
            assert not with_retries_off(error), answers
    assert bool(repeated) == (client not in (*SHOWING, *HIDING, clients.urllib3))


@pytest.mark.parametrize(
    "client", [clients.urllib3, clients.retrying_requests, clients.aiohttp_put]
)
def test_a_client_that_could_retry_and_never_connected_has_sent_nothing(client, refusing):
    assert http_rejected(error_of(client, refusing))


@pytest.mark.parametrize(
    "client",
    [
        *(clients.retrying_requests, clients.aiohttp_put, clients.retrying_boto3),
        *(clients.retrying_openai, clients.retrying_anthropic, clients.handwritten_retry),
    ],
)
def test_a_client_that_could_retry_and_shows_only_rejections_has_sent_nothing(client, server):
    assert http_rejected(error_after(server, client, 403))


@pytest.mark.parametrize("client", [clients.boto3_upload, clients.boto3_upload_by_name])
def test_an_upload_is_rejected_on_its_first_attempt_only(client, server):
    assert http_rejected(error_after(server, client, 403))
    assert not with_retries_off(error_after(server, client, 500, 403))


def test_twilios_async_client_hides_whether_it_resent_a_delete(server):
    assert not with_retries_off(error_after(server, clients.async_twilio_delete, 403))


def wrapping(url, timeout):
    try:
        clients.plain_urllib(url, timeout)
    except OSError as error:
        raise RuntimeError("the bank failed") from error


def misreading(url, timeout):
    clients.plain_urllib(url, timeout)
    raise KeyError("id")


@pytest.mark.parametrize(
    ("first", "answers", "is_proved"),
    [
        (wrapping, [404], True),
        (wrapping, ["drop"], False),
        (misreading, [200], False),
        (clients.tenacity_wrapping, [500, 404], False),
        (clients.handwritten_retry, [404, 404], True),
        (clients.handwritten_retry, ["drop", 404], False),
    ],
)
def test_a_fallback_needs_proof_of_the_error_that_it_handles(server, first, answers, is_proved):
    def tool(url, timeout):
        try:
            first(url, timeout)
        except Exception:
            clients.plain_urllib(url, timeout)

    error = error_after(server, tool, *answers, 429)
    assert (error.status, http_rejected(error), with_retries_off(error)) == (429, *[is_proved] * 2)


def in_a_loop(url, timeout):
    for _ in range(2):
        with contextlib.suppress(ConnectionError):
            clients.plain_urllib(url, timeout)
            break


def after_a_loop(url, timeout):
    for _ in range(2):
        response = pytest.importorskip("requests").post(url, timeout=timeout)
        if response.status_code < 500:
            break
    response.raise_for_status()


def after_a_swallowed_error(url, timeout):
    try:
        return clients.plain_urllib(url, timeout)
    except OSError:
        pass
    return clients.plain_urllib(url, timeout)


def calling_itself(url, timeout):
    response = pytest.importorskip("requests").post(url, timeout=timeout)
    return calling_itself(url, timeout) if response.status_code >= 500 else raising(response)


def raising(response):
    response.raise_for_status()


def post(url, timeout):
    return pytest.importorskip("requests").post(url, timeout=timeout)


def setting_twice(url, timeout):
    response = post(url, timeout)
    if response.status_code >= 500:
        response = pytest.importorskip("requests").put(url, timeout=timeout)
    response.raise_for_status()


def calling_twice(url, timeout):
    if post(url, timeout).status_code >= 500:
        second = post(url, timeout)
        raising(second)


def after_tenacitys_loop(url, timeout):
    for attempt in pytest.importorskip("tenacity").Retrying():
        with attempt:
            response = post(url, timeout)
    response.raise_for_status()


def with_no_source(url, timeout, function=in_a_loop):
    code = function.__code__.replace(co_filename="<string>")
    types.FunctionType(code, globals())(url, timeout)


@pytest.mark.parametrize(
    ("tool", "first"),
    [
        *((in_a_loop, "drop"), (with_no_source, "drop"), (after_a_swallowed_error, "drop")),
        *((after_a_loop, 500), (calling_itself, 500), (after_tenacitys_loop, "drop")),
        *((setting_twice, 500), (calling_twice, 500)),
        (functools.partial(with_no_source, function=calling_twice), 500),
    ],
)
def test_a_retry_that_is_written_by_hand_may_hide_a_request(server, tool, first):
    error = error_after(server, tool, first, 429)
    assert server.requests == 2 and with_retries_off(error) and not http_rejected(error)


def test_a_loop_around_a_tools_definition_is_no_retry(server):
    for _ in range(1):

        @functools.wraps(post)
        def tool(url, timeout):
            response = post(url, timeout)
            response.raise_for_status()

        for each in tool, lambda *given: raising(post(*given)):
            assert http_rejected(error_after(server, each, 429))


def test_a_tool_may_prepare_its_request_in_a_loop(server):
    def tool(url, timeout):
        for part in ("a", "b"):
            try:
                url += f"/{part}"
            except TypeError as error:
                raise ValueError(part) from error
        clients.plain_urllib(url, timeout)

    assert http_rejected(error_after(server, tool, 429))


@pytest.mark.parametrize("answers", [[429, 429], ["drop", 429], [500, 429], [429, 500]])
def test_retries_that_run_out_on_rejections_alone_have_sent_nothing(server, answers):
    retry = pytest.importorskip("urllib3").Retry(
        1, status_forcelist=[429, 500], allowed_methods=None
    )
    error = error_after(server, lambda *given: clients.requests(*given, retry), *answers)
    assert http_rejected(error) == (answers == [429, 429])


def test_tenacity_proves_a_rejection_of_its_first_attempt(server):
    assert http_rejected(error_after(server, clients.tenacity_block, 429))


def test_a_cause_counts_and_an_error_that_was_being_handled_does_not(server):
    stripe = pytest.importorskip("stripe")
    wrapper, later, sdks = RuntimeError(), TimeoutError(), stripe.APIConnectionError("timed out")
    rejection = error_after(server, clients.plain_urllib, 404)
    wrapper.__cause__ = later.__context__ = sdks.__context__ = rejection
    unknown = [later, sdks, ValueError("429"), ConnectionResetError(), ConnectionRefusedError()]
    assert http_rejected(wrapper) and not any(map(with_retries_off, unknown))


def test_a_bare_status_on_an_unknown_error_takes_the_users_word():
    error = RuntimeError()
    error.status_code = 429
    assert with_retries_off(error) and not http_rejected(error)


def test_a_library_that_calls_the_client_may_have_retried(server):
    library = {"__name__": "billing", "requests": pytest.importorskip("requests")}
    source = "def pay(url, timeout): requests.post(url, timeout=timeout).raise_for_status()"
    exec(compile(source, "site-packages/billing.py", "exec"), library)
    error = error_after(server, library["pay"], 429)
    assert with_retries_off(error) and not http_rejected(error)


@pytest.mark.parametrize("client", [clients.plain_urllib, clients.openai])
@pytest.mark.parametrize("folder", ["site-packages", "bundle", "own"])
def test_an_unknown_library_anywhere_may_have_retried(server, tmp_path, client, folder):
    record = tmp_path / "bundle/again-1.dist-info/RECORD"
    record.parent.mkdir(parents=True)
    record.write_text("again/__init__.py,,\n")
    module, file = {"__name__": "again"}, tmp_path / folder / "again/__init__.py"
    exec(compile("def call(fn, *arguments): fn(*arguments)", file, "exec"), module)
    error = error_after(server, functools.partial(module["call"], client), 429)
    assert with_retries_off(error) and http_rejected(error) == (folder == "own")


@pytest.mark.parametrize("imports", ["import onceward", "from onceward import Proxy", "import os"])
def test_the_tools_own_package_may_be_installed_but_an_sdk_may_have_retried(
    shop, server, monkeypatch, imports
):
    package, is_own = types.ModuleType("app"), "onceward" in imports
    monkeypatch.setitem(sys.modules, "app", package)
    source = "import urllib.request\ndef pay(url: str) -> None: urllib.request.urlopen(url, b'')"
    exec(compile(f"{imports}\n{source}", "site-packages/app.py", "exec"), vars(package))
    pay = shop.proxy.tool(not_sent=http_rejected)(package.pay)
    server.answers = [429, 200]
    with shop.proxy.run("installed"):
        with pytest.raises(OSError):
            pay(server.url)
        with contextlib.suppress(InDoubt):
            pay(server.url)
    assert server.requests == 1 + is_own


def test_a_framework_that_runs_the_tool_hides_no_retry(server):
    @pytest.importorskip("langchain_core.tools").tool
    def pay(url: str) -> None:
        """Pay."""
        clients.plain_urllib(url, 10)

    error = error_after(server, lambda url, _: pay.invoke({"url": url}), 429)
    assert not http_rejected(error)  # Here the framework is the tool's to call, as it pleases.
    below_test = error.__traceback__.tb_next.tb_next
    assert http_rejected(error.with_traceback(below_test))


@pytest.mark.parametrize("kind", ["graph", "fallbacks"])
def test_a_frameworks_own_loop_may_hide_a_request(kind, server):
    graphs = pytest.importorskip("langgraph.graph")
    post = pytest.importorskip("langchain_core.runnables").RunnableLambda(
        lambda url: clients.plain_urllib(url, 10)
    )
    graph = graphs.StateGraph(str).add_node("post", post).add_edge(graphs.START, "post")
    pay = graph.compile() if kind == "graph" else post.with_fallbacks([post])
    error = error_after(server, lambda url, _: pay.invoke(url), 429, 429)
    assert not http_rejected(error.with_traceback(error.__traceback__.tb_next.tb_next))


def test_an_error_from_another_process_has_lost_its_evidence(server, refusing):
    with concurrent.futures.ProcessPoolExecutor(1, FORK) as pool:

        def elsewhere(url, timeout):
            pool.submit(clients.plain_urllib, url, timeout).result()

        error = error_after(server, elsewhere, refusing)
    assert isinstance(error.reason, ConnectionRefusedError) and not http_rejected(error)


async def test_a_rate_limit_locks_no_tool_and_a_server_error_does(shop, server):
    @shop.tool(not_sent=http_rejected)
    def pay() -> None:
        clients.plain_urllib(server.url, 10)

    server.answers = [429, 500]
    async with shop.run():
        try:
            raise TimeoutError("what the caller is handling has no bearing")
        except TimeoutError:
            for error in OSError, OSError, InDoubt:
                with pytest.raises(error):
                    await pay()
    assert server.requests == 2
