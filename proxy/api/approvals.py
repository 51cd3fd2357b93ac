"""The methods of `Proxy` by which a person approves or rejects a call."""

from __future__ import annotations

from datetime import timedelta

from onceward.api.pickling import ProxySite
from onceward.model.authority import Authority
from onceward.model.views import Approval
from onceward.runtime import approving
from onceward.runtime.waiting import AWAITING, BLOCKING, run_blocking


class ApprovalMethods:
    """The part of `Proxy` that lists and answers requests for approval."""

    _site: ProxySite

    def approvals(self) -> list[Approval]:
        """The calls that wait for a person, in all runs, oldest first.

        Raises:
            StoreError: The store cannot be used.
        """
        return run_blocking(approving.waiting(BLOCKING, self._site.engine))

    async def aapprovals(self) -> list[Approval]:
        """`approvals`, without blocking the event loop."""
        return await approving.waiting(AWAITING, self._site.engine)

    def approve(
        self, request_id: str, *, by: str | Authority, valid_for: timedelta = approving.VALID_FOR
    ) -> Approval:
        """Let the next call with exactly that request, in that run, be sent. This sends nothing.

        Args:
            request_id: From `NeedsApproval`, `approvals` or `on_event`.
            by: Who approves, for the record. In a run with an authority, that `Authority` with its
                private key.
            valid_for: How long the approval waits to be used. By default a day.

        Returns:
            The call that was approved.

        Raises:
            Denied: No such request is waiting, or the run's authority must sign it.
        """
        engine = self._site.engine
        return run_blocking(approving.approve(BLOCKING, engine, request_id, by, valid_for))

    async def aapprove(
        self, request_id: str, *, by: str | Authority, valid_for: timedelta = approving.VALID_FOR
    ) -> Approval:
        """`approve`, without blocking the event loop."""
        return await approving.approve(AWAITING, self._site.engine, request_id, by, valid_for)

    def reject(self, request_id: str, *, by: str | Authority, reason: str = "") -> Approval:
        """Refuse that exact call in that run for a day. After that, or if changed, it asks anew.

        Args:
            request_id: From `NeedsApproval`, `approvals` or `on_event`.
            by: Who rejects. The model reads this name.
            reason: Why, in at most 10,000 characters. The model reads it.

        Returns:
            The call that was rejected.

        Raises:
            Denied: No such request is waiting.
        """
        return run_blocking(approving.reject(BLOCKING, self._site.engine, request_id, by, reason))

    async def areject(self, request_id: str, *, by: str | Authority, reason: str = "") -> Approval:
        """`reject`, without blocking the event loop."""
        return await approving.reject(AWAITING, self._site.engine, request_id, by, reason)
