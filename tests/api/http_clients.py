"""One request through each real HTTP client, to a URL on loopback."""

import asyncio
import io
import urllib.request

from pytest import importorskip


def httpx(url, timeout, module="httpx", hook=False):
    hooks = {"response": [lambda r: r.is_error and r.raise_for_status()] * hook}
    options = {"follow_redirects": True, "verify": False, "event_hooks": hooks}
    with importorskip(module).Client(timeout=timeout, **options) as client:
        client.post(url).raise_for_status()


def httpx2(url, timeout):
    httpx(url, timeout, "httpx2")


def httpx_with_hook(url, timeout):
    httpx(url, timeout, hook=True)


def async_httpx(url, timeout):
    async def post():
        options = {"timeout": timeout, "follow_redirects": True, "verify": False}
        async with importorskip("httpx").AsyncClient(**options) as client:
            (await client.post(url)).raise_for_status()

    asyncio.run(post())


def requests(url, timeout, retries=0):
    module = importorskip("requests")
    with module.Session() as session:
        session.mount("http://", module.adapters.HTTPAdapter(max_retries=retries))
        session.post(url, timeout=timeout).raise_for_status()


def retry():
    options = {"allowed_methods": None, "status_forcelist": [500], "raise_on_status": False}
    return importorskip("urllib3").Retry(1, **options)


def retrying_requests(url, timeout):
    requests(url, timeout, retry())


def urllib3(url, timeout, method="POST"):
    with importorskip("urllib3").PoolManager() as pool:
        raise ValueError(pool.request(method, url, timeout=timeout).status)


def urllib3_put(url, timeout):
    urllib3(url, timeout, "PUT")


def plain_urllib(url, timeout):
    urllib.request.build_opener().open(url, b"", timeout)


def aiohttp(url, timeout, method="POST", at_once=True, **options):
    module = importorskip("aiohttp")

    async def send():
        async with module.ClientSession(raise_for_status=at_once, **options) as session:
            reply = await session.request(
                method, url, timeout=module.ClientTimeout(sock_read=timeout)
            )
            reply.raise_for_status()

    asyncio.run(send())


def aiohttp_raising_later(url, timeout):
    aiohttp(url, timeout, at_once=False)


def aiohttp_put(url, timeout):
    aiohttp(url, timeout, "PUT")


def aiohttp_put_raising_later(url, timeout):
    aiohttp(url, timeout, "PUT", at_once=False)


def aiohttp_with_middleware(url, timeout):
    async def twice(request, handler):
        reply = await handler(request)
        return await handler(request) if reply.status == 500 else reply

    aiohttp(url, timeout, middlewares=[twice])


def tenacity(url, timeout, reraise=True):
    module = importorskip("tenacity")
    module.retry(stop=module.stop_after_attempt(2), reraise=reraise)(httpx)(url, timeout)


def tenacity_wrapping(url, timeout):
    tenacity(url, timeout, reraise=False)


def tenacity_block(url, timeout):
    module = importorskip("tenacity")
    unless_limited = module.retry_if_exception(lambda error: "429" not in str(error))
    for attempt in module.Retrying(stop=module.stop_after_attempt(2), retry=unless_limited):
        with attempt:
            requests(url, timeout)


def async_tenacity(url, timeout):
    module = importorskip("tenacity")

    @module.retry(stop=module.stop_after_attempt(2), reraise=True)
    async def post():
        await asyncio.to_thread(plain_urllib, url, timeout)

    asyncio.run(post())


def handwritten_retry(url, timeout):
    try:
        requests(url, timeout)
    except OSError:
        httpx(url, timeout)


def _stripe_client(url, transport, retries):
    transport._sleep_time_seconds = lambda *_: 0
    return importorskip("stripe").StripeClient(
        "sk_test_1", base_addresses={"api": url}, http_client=transport, max_network_retries=retries
    )


def stripe(url, timeout, retries=0):
    transport = importorskip("stripe").RequestsClient(timeout=timeout)
    _stripe_client(url, transport, retries).v1.refunds.create({"charge": "ch_1"})


def retrying_stripe(url, timeout):
    stripe(url, timeout, retries=1)


def async_stripe(url, timeout):
    transport = importorskip("stripe").HTTPXClient(timeout=timeout, verify_ssl_certs=False)
    asyncio.run(_stripe_client(url, transport, 0).v1.refunds.create_async({"charge": "ch_1"}))


def slack(url, timeout, retries=False):
    client = importorskip("slack_sdk").WebClient("none", base_url=url, timeout=timeout)
    for handler in client.retry_handlers:
        handler.interval_calculator = importorskip(
            "slack_sdk.http_retry"
        ).BackoffRetryIntervalCalculator(0, _NoJitter())
    client.retry_handlers *= retries
    client.chat_postMessage(channel="C1", text="paid")


class _NoJitter:
    def recalculate(self, duration):
        return 0


def retrying_slack(url, timeout):
    slack(url, timeout, retries=True)


def async_slack(url, timeout):
    module = importorskip("slack_sdk.web.async_client")
    client = module.AsyncWebClient("none", base_url=url, timeout=timeout, retry_handlers=[])
    asyncio.run(client.chat_postMessage(channel="C1", text="paid"))


def _boto3_client(service, url, timeout, attempts=1, mode="standard"):
    config = importorskip("botocore.config").Config(
        read_timeout=timeout, retries={"mode": mode, "total_max_attempts": attempts}
    )
    keys = {"aws_access_key_id": "none", "aws_secret_access_key": "none"}
    return importorskip("boto3").client(
        service, "us-east-1", endpoint_url=url, config=config, **keys
    )


def boto3(url, timeout, **retries):
    _boto3_client("sqs", url, timeout, **retries).send_message(QueueUrl=url, MessageBody="paid")


def boto3_upload(url, timeout):
    _boto3_client("s3", url, timeout, 2).upload_fileobj(io.BytesIO(), "bucket", "key")


def boto3_upload_by_name(url, timeout):
    _boto3_client("s3", url, timeout, 2).upload_file(__file__, "bucket", "key")


def retrying_boto3(url, timeout):
    boto3(url, timeout, attempts=2)


def legacy_boto3(url, timeout):
    boto3(url, timeout, attempts=2, mode="legacy")


def _twilio_messages(url, transport):
    client = importorskip("twilio.rest").Client("AC1", "none", http_client=transport)
    client.api.base_url = url
    return client.messages


def twilio(url, timeout, retries=None):
    module = importorskip("twilio.http.http_client")
    transport = module.TwilioHttpClient(timeout=timeout, max_retries=retries)
    transport.session.mount("http://", transport.session.adapters["https://"])
    _twilio_messages(url, transport).create(to="+1", from_="+2", body="paid")


def retrying_twilio(url, timeout):
    twilio(url, timeout, retry())


def async_twilio(url, timeout, attempts=None, delete=False):
    module = importorskip("twilio.http.async_http_client")

    async def send():
        async with module.AsyncTwilioHttpClient(max_retries=attempts) as transport:
            messages = _twilio_messages(url, transport)
            sending = messages("SM1").delete_async() if delete else messages.create_async(to="+1")
            await asyncio.wait_for(sending, timeout)

    asyncio.run(send())


def retrying_async_twilio(url, timeout):
    async_twilio(url, timeout, attempts=2)


def async_twilio_delete(url, timeout):
    async_twilio(url, timeout, delete=True)


def _stainless(module, name, url, timeout, retries, **options):
    transport = module.DefaultHttpxClient(verify=False)
    options |= {"timeout": timeout, "max_retries": retries, "http_client": transport}
    client = getattr(module, name)(api_key="none", base_url=url, **options)
    client._calculate_retry_timeout = lambda *_, **__: 0
    return client


def openai(url, timeout, retries=0, **options):
    with _stainless(importorskip("openai"), "OpenAI", url, timeout, retries, **options) as client:
        client.batches.cancel("batch_1")


def retrying_openai(url, timeout):
    openai(url, timeout, retries=1)


def openai_without_its_count(url, timeout):
    headers = {"x-stainless-retry-count": importorskip("openai").Omit()}
    with _stainless(importorskip("openai"), "OpenAI", url, timeout, 1) as client:
        client.batches.cancel("batch_1", extra_headers=headers)


def anthropic(url, timeout, retries=0):
    with _stainless(importorskip("anthropic"), "Anthropic", url, timeout, retries) as client:
        client.messages.batches.cancel("batch_1")


def retrying_anthropic(url, timeout):
    anthropic(url, timeout, retries=1)
