"""A support agent that refunds across chats, meets its daily limit and waits for an approval.

Each chat is a run of its own. The refund's key, the budget and the approval outlive them.
"""

import tempfile
from datetime import timedelta
from pathlib import Path

from onceward import Denied, Proxy, before, budget


def main(store: Path) -> None:
    proxy = Proxy(store)
    paid: list[tuple[str, int]] = []

    @proxy.tool(key="customer")  # For one run only, so each chat verifies anew.
    def verify(customer: str) -> str:
        return f"{customer} is verified"

    @proxy.once(key="order", approval=lambda cents: cents > 50_000)
    def refund(order: str, customer: str, cents: int) -> str:
        paid.append((order, cents))
        return f"refund {len(paid)}: {cents} cents for {order}"

    policy = [
        budget(100_000, "cents", refund, per="customer", within=timedelta(days=1), shared=True),
        before(verify, refund, same="customer"),
    ]

    def chat(name: str, order: str, cents: int) -> None:
        """One turn of a chat. It prints what the model would read."""
        with proxy.run(name, scope="shop-7", policy=policy):
            verify("ann")
            try:
                answer = refund(order, "ann", cents)
            except Denied as refusal:
                answer = str(refusal)
        print(f"  {name}: {answer}")

    with proxy:
        print("Ann asks for the same refund in two chats, and both get the one receipt.")
        chat("chat-1", "order-A", 30_000)
        chat("chat-2", "order-A", 30_000)

        print("A large refund waits for a person.")
        chat("chat-2", "order-B", 60_000)
        for request in proxy.approvals():
            print(f"  Dana approves {request.text}")
            proxy.approve(request.request_id, by="dana")
        chat("chat-2", "order-B", 60_000)

        print("A third chat does not get around the daily limit.")
        chat("chat-3", "order-C", 20_000)

    assert paid == [("order-A", 30_000), ("order-B", 60_000)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder, "support.db"))
