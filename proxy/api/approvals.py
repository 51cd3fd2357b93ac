"""The methods of `Proxy` by which a person approves or rejects a call."""

from __future__ import annotations

from datetime import timedelta

from onceward.api.pickling import ProxySite
from onceward.model.views import Approval
from onceward.model.workflow.authority import Authority
from onceward.runtime.sharing import approvals as approving
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, run_blocking


class ApprovalMethods:
    """The part of `Proxy` that lists and answers requests for approval."""

    _site: ProxySite

    def approvals(self) -> list[Approval]:
        """The calls that are waiting for a person's approval, in all runs, oldest first.

        A run whose journal is damaged is left out, with a warning in the log.

        Raises:
            StoreError: The store cannot be used.

        Example:
            >>> @proxy.once(key="order", approval=lambda cents: cents > 50_000)
            ... def pay(order: str, cents: int) -> str:
            ...     return "paid"
            >>> with proxy.run("order-9"):
            ...     try:
            ...         pay("9", 80_000)
            ...     except NeedsApproval:
            ...         print("waiting")
            waiting
            >>> [waiting] = proxy.approvals()
            >>> proxy.approve(waiting.request_id, by="ana").text
            "pay(cents=80000, order='9')"
            >>> with proxy.run("order-9"):
            ...     pay("9", 80_000)
            'paid'
        """
        return run_blocking(approving.waiting(BLOCKING, self._site.engine))

    async def aapprovals(self) -> list[Approval]:
        """`approvals`, without blocking the event loop."""
        return await approving.waiting(AWAITING, self._site.engine)

    def approve(
        self,
        request_id: str,
        *,
        by: str | Authority,
        valid_for: timedelta = approving.VALID_FOR,
        send: bool = False,
        overrule: bool = False,
    ) -> Approval:
        """Approve a waiting call. Without `send`, the agent must then make the same call again.

        The approval is good once, for exactly those arguments in that run. `approvals` has an
        example.

        Args:
            request_id: From `NeedsApproval`, `approvals` or the `Notice` that `on_event` got.
            by: The name of who approves, for the record. In a run with an authority, it must be
                that `Authority` with its private key.
            valid_for: How long the approval may wait to be used. By default, a day.
            send: Also queue the call, for `work` or `working` to send. Limits are checked then. If
                the run has gone back to before the call, it is only approved, and `note` says so.
            overrule: Approve it although it was rejected.

        Returns:
            The call that was approved.

        Raises:
            Denied: No such request is waiting, or the run's authority must sign it.
            StoreError: The store cannot be used.
        """
        engine = self._site.engine
        return run_blocking(
            approving.approve(BLOCKING, engine, request_id, by, valid_for, send, overrule)
        )

    async def aapprove(
        self,
        request_id: str,
        *,
        by: str | Authority,
        valid_for: timedelta = approving.VALID_FOR,
        send: bool = False,
        overrule: bool = False,
    ) -> Approval:
        """`approve`, for async code. See it for `request_id`, `by`, `valid_for`, `send` and
        `overrule`.
        """
        return await approving.approve(
            AWAITING, self._site.engine, request_id, by, valid_for, send, overrule
        )

    def reject(self, request_id: str, *, by: str | Authority, reason: str = "") -> Approval:
        """Reject a waiting call, so that the same call in that run is refused for a day.

        For a shared key, that holds in all runs of the scope. After that day, or with other
        arguments, the call asks for approval again.

        Args:
            request_id: From `NeedsApproval`, `approvals` or the `Notice` that `on_event` got.
            by: The name of who rejects. The model reads it.
            reason: Why, in at most 10,000 characters. The model reads it.

        Returns:
            The call that was rejected.

        Raises:
            Denied: No such request is waiting.
            ValueError: The reason is too long.
            StoreError: The store cannot be used.
        """
        return run_blocking(approving.reject(BLOCKING, self._site.engine, request_id, by, reason))

    async def areject(self, request_id: str, *, by: str | Authority, reason: str = "") -> Approval:
        """`reject`, for async code. See it for `request_id`, `by` and `reason`."""
        return await approving.reject(AWAITING, self._site.engine, request_id, by, reason)

    def revoke(self, request_id: str, *, by: str | Authority) -> Approval:
        """Take back an approval, and the call's place in the queue. The same call then asks anew.

        Args:
            request_id: What `approve` was given.
            by: The name of who revokes, for the record.

        Returns:
            The call that is no longer approved.

        Raises:
            Denied: It is not approved, or the call has been made, or may have been.
            StoreError: The store cannot be used.
        """
        return run_blocking(approving.revoke(BLOCKING, self._site.engine, request_id, by))

    async def arevoke(self, request_id: str, *, by: str | Authority) -> Approval:
        """`revoke`, for async code. See it for `request_id` and `by`."""
        return await approving.revoke(AWAITING, self._site.engine, request_id, by)
