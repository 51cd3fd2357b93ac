"""A service whose effects outlive any kill, the agent that uses it, and an audit of both."""

import asyncio
import contextlib
import os
import secrets
import time
from collections import Counter
from datetime import timedelta

from onceward import InDoubt, NotSent, Proxy, at_most, idempotency_key

LATENCY_SECONDS = 0.0003
"""Each way, so that kills fall on both sides of an effect."""

TOOLS = ("charge", "email", "ship")
"""Idempotent, plain and reconcilable."""


class Service:
    """An effect is an empty file in its order's folder, so it happens whole or not at all."""

    def __init__(self, folder):
        self.folder = folder

    def perform(self, order, tool, receipt):
        (self.folder / order).mkdir(parents=True, exist_ok=True)
        time.sleep(LATENCY_SECONDS)
        (self.folder / order / f"{tool} {receipt}").touch()
        time.sleep(LATENCY_SECONDS)
        return receipt

    def receipts(self, order, tool):
        folder = self.folder / order
        names = os.listdir(folder) if folder.exists() else []
        return [name.split()[1] for name in names if name.split()[0] == tool]


class Shop:
    def __init__(self, location, service):
        self.proxy = proxy = Proxy(location)
        self.service = service
        self.on_step = lambda: None

        def find_shipment(order: str) -> str:
            for receipt in service.receipts(order, "ship"):
                if receipt.startswith(idempotency_key()):
                    return receipt
            raise NotSent

        @proxy.tool(key="order", idempotent=True)
        async def charge(order: str) -> str:
            return service.perform(order, "charge", idempotency_key())

        @proxy.tool(key="order")
        async def email(order: str) -> str:
            return service.perform(order, "email", secrets.token_hex(8))

        # Postgres cannot prove a death. Nothing reaches this service after its sender has died.
        lands_within = timedelta(0) if "://" in str(location) else None

        @proxy.tool(key="order", reconcile=find_shipment, lands_within=lands_within)
        def ship(order: str) -> str:
            return service.perform(order, "ship", f"{idempotency_key()}.{secrets.token_hex(8)}")

    async def _call(self, run, *tools):
        for tool in tools:
            self.on_step()
            with contextlib.suppress(InDoubt):
                receipt = (await run.call(tool, run.id)).value
                assert receipt in self.service.receipts(run.id, tool), (run.id, tool, receipt)

    async def pay(self, order):
        async with self.proxy.run(order) as run:
            await asyncio.gather(*(self._call(run, tool) for tool in TOOLS))

    async def pay_with_edits(self, order):
        async with self.proxy.run(order, policy=at_most(1, "charge")) as run:
            if not await run.forks():
                await self._call(run, "charge")
                await run.restore(await run.checkpoint("charged"))
                await self._call(run, "email")
                await run.restore("start")
            await run.extend(policy=at_most(2, "charge"))
            fork = await run.fork_parallel(name="finish")
            await asyncio.gather(
                self._call(fork.left, "ship", "charge"), self._call(fork.right, "email", "ship")
            )
            await run.merge_join(fork)

    def audit(self, orders):
        """Counts and faults. Only the plain tool may be left in doubt."""
        counts, faults = Counter(), []
        for order in orders:
            with self.proxy.run(order) as run:
                actions = {action.tool: action for action in run.actions()}
                counts["further attempts"] += sum(each.kind == "send" for each in run.history())
            for tool in TOOLS:
                action, receipts = actions.get(tool), self.service.receipts(order, tool)
                counts["effects"] += len(receipts)
                if len(receipts) > 1:
                    faults.append(f"{order}: {tool} was repeated")
                elif action and action.status == "in_doubt" and tool == "email":
                    counts[f"{tool} in doubt, {'done' if receipts else 'not done'}"] += 1
                elif not action or action.status != "succeeded" or [action.result] != receipts:
                    faults.append(f"{order}: {tool} was lost: {action}, with receipts {receipts}")
        return counts, faults
