"""Charge a card once, wherever the agent is killed.

The official `stripe` client talks to `localstripe`, a Stripe server that ignores idempotency keys.
So the tool cannot be declared idempotent. It tags each charge with its key instead, and `reconcile`
looks for the tag.
"""

import contextlib
import multiprocessing
import socket

import requests
import stripe
from aiohttp import web
from localstripe import resources, server

from onceward import NotSent, Proxy, idempotency_key
from onceward.testing import crash_test

TEST_CARD = {"number": "4242424242424242", "exp_month": 12, "exp_year": 2099, "cvc": "123"}


def checkout_agent(api, customer, **declared):
    proxy = Proxy("shop.db")  # A crash test puts a scratch store in its place.

    def find_charge(order: str, cents: int) -> str:
        for found in charges(api, customer):
            if found.metadata["key"] == idempotency_key():
                return found.id
        # True only if no request is still on its way. Across a real network, first wait out the
        # longest time that one can take.
        raise NotSent

    @proxy.once(key="order", **(declared or {"reconcile": find_charge}))
    def charge(order: str, cents: int) -> str:
        tags = {"order": order, "key": idempotency_key()}
        request = {"customer": customer, "amount": cents, "currency": "usd", "metadata": tags}
        return api.charges.create(request, {"idempotency_key": idempotency_key()}).id

    def agent():
        with proxy.run("order-42"):
            charge("42", 1999)

    return agent


def charges(api, customer):
    return list(api.charges.list({"customer": customer, "limit": 100}).auto_paging_iter())


def new_customer(api):
    return api.customers.create({"source": api.tokens.create({"card": TEST_CARD}).id}).id


def serve(listener):
    resources.Store.dump_to_disk = lambda store: None  # It would write to a fixed, shared path.
    web.run_app(server.app, sock=listener, print=None)


@contextlib.contextmanager
def local_stripe():
    """A client of a new server in another process. Its own command listens on every address."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        process = multiprocessing.get_context("fork").Process(target=serve, args=(listener,))
        process.start()
    try:
        with requests.Session() as session:
            session.trust_env = False
            session.headers["Connection"] = "close"  # Forked agents must not share a connection.
            stripe.enable_telemetry = False
            yield stripe.StripeClient(
                "sk_test_local",
                base_addresses=dict.fromkeys(("api", "connect", "files", "meter_events"), url),
                max_network_retries=0,  # The client's own retries rely on idempotency keys.
                http_client=stripe.RequestsClient(session=session),
            ).v1
    finally:
        process.kill()
        process.join()


def main():
    with local_stripe() as api:
        customer = new_customer(api)
        totals = []

        def count():
            return len(charges(api, customer))

        agent = checkout_agent(api, customer)
        report = crash_test(agent, count, kill=True, reset=lambda: totals.append(count()))
        totals.append(count())

    print(f"{'SIGKILL at':<26}{'the restart':<14}charges at the server")
    for (point, ending), before, after in zip(
        report.items(), totals[1:-1], totals[2:], strict=True
    ):
        print(f"{point:<26}{ending:<14}{after - before}")
        assert (ending, after - before) == ("finished", 1)


if __name__ == "__main__":
    main()
