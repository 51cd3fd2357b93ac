"""Puts calls with an effect to the record, and tells it what became of their replies."""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import weakref
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from typing import Any

from mcp import MCPError, types

from onceward import (
    Conflict,
    Denied,
    Diverged,
    InDoubt,
    NeedsApproval,
    NotSent,
    Outcome,
    Proxy,
    StoreError,
    ToolFailed,
    idempotency_key,
)
from onceward.adapters._shared.reply_data import data_of
from onceward.adapters._shared.runs import govern_foreign, send_queued_with
from onceward.adapters._shared.wording import (
    REFUSALS,
    BadArguments,
    bad_call_text,
    lost_reply_text,
    maybe_resend_text,
    refusal_text,
)
from onceward.adapters.mcp.config import Config, crosscheck
from onceward.adapters.mcp.config.settings import ToolSettings
from onceward.adapters.mcp.listing import Json, Listed
from onceward.adapters.mcp.serve import attempts, replies
from onceward.adapters.mcp.serve.calls import Call, named, request_of
from onceward.adapters.mcp.serve.clients import Audience
from onceward.adapters.mcp.serve.queued import AS_GIVEN, Queued, as_given
from onceward.adapters.mcp.serve.session import Session
from onceward.adapters.mcp.upstream.link import Extras
from onceward.adapters.mcp.upstream.session import Upstream

EARLIER_REPORTS_SECONDS = 2.0
"""How long a call waits for the record to learn of the replies that its session was just given."""

logger = logging.getLogger(__name__)


class Effects:
    """Puts the calls of all sessions to one proxy."""

    def __init__(self, config: Config, proxy: Proxy, upstream: Upstream) -> None:
        """`upstream` gets the calls that are sent from the queue."""
        self._upstream = upstream
        self.running: set[asyncio.Task[Any]] = set()
        self.is_stopping = False
        self._config = config
        self._proxy = proxy
        self._reports: dict[asyncio.Task[None], Call] = {}
        self._tools: dict[tuple[str, Any], Callable[..., Any]] = {}
        self._audiences: weakref.WeakValueDictionary[str, Audience] = weakref.WeakValueDictionary()

    def register(self, upstream: Mapping[str, Listed]) -> None:
        """Ahead of any run, which warns of a policy label that no known tool produces."""
        for name, settings in crosscheck.treatment(self._config, upstream).items():
            if settings.effect:
                with contextlib.suppress(ValueError):  # A call to such a tool is told the cause.
                    self._tool(name, settings)

    async def send_queued(self, until: asyncio.Event) -> None:
        """Be a worker for this gateway's tools. A store that fails later is tried again."""
        attempts.callers_upstream.set(self._upstream)
        while not until.is_set():
            try:
                async with self._proxy.working():
                    await until.wait()
            except StoreError as error:
                logger.error("%s", error)
                await asyncio.sleep(EARLIER_REPORTS_SECONDS)

    async def call(self, call: Call) -> Json:
        """The reply. The work goes on if this is cancelled, so that a retry finds its outcome."""
        call.is_too_late = self.is_stopping
        answering = asyncio.create_task(self._answer(call))
        _hold(answering, self.running, call.session.calls)
        if self._config.tracks_replies(call.name, call.settings):
            got_reply = call.caller.watch_reply(self._config.client_timeout)
            report = asyncio.create_task(_report(call, answering, got_reply))
            _hold(report, self.running)
            self._reports[report] = call
            report.add_done_callback(self._reports.pop)
        return await asyncio.shield(answering)

    async def _after_earlier_reports(self, session: Session) -> None:
        """Wait until this client's earlier replies are recorded, so that the next call is judged
        knowing which of them it has."""
        earlier = [
            report
            for report, each in self._reports.items()
            if each.session is session and each.caller.was_answered
        ]
        if earlier:
            await asyncio.wait(earlier, timeout=EARLIER_REPORTS_SECONDS)

    async def _answer(self, call: Call) -> Json:
        name, settings = call.name, call.settings
        try:
            outcome = await self._govern(call)
            if settings.repeat is True:  # The client's key says that this is a retry.
                outcome = replace(outcome, later=None, outdated=False)
            elif not call.exchange:  # It may well be one: nothing says that the client had a reply.
                outcome = replace(outcome, outdated=False)
            reply = self._if_foreign(name, outcome.value) or replies.success(
                outcome, call.schema.output, self._config.server_id, settings.undone_by
            )
            return replies.naming_action(reply, outcome.action.id)
        except attempts.Declined as declined:
            if isinstance(declined.reply, MCPError):
                raise declined.reply from None
            return declined.reply
        except attempts.Unknown as error:
            if settings.repeat == "always":
                text = f"Outcome unknown: {name} may or may not have taken effect. {error}"
            else:
                recoverable = bool(settings.idempotent or settings.reconcile)
                text = lost_reply_text(name, error, recoverable=recoverable)
            reply = replies.refusal("in_doubt", text, attempts.error_in(error))
            return replies.naming_action(reply, call.action)
        except BadArguments as fault:
            return replies.refusal("not_sent", bad_call_text(name, fault))
        except REFUSALS as error:
            action = data_of(error, call.outcomes).get("action")
            return replies.naming_action(self._refusal(call, error), action)
        except StoreError as error:
            logger.error("%s", error)
            cause = "the gateway cannot use its record; repeat the call later"
            raise MCPError(types.INTERNAL_ERROR, cause) from None

    def _refusal(self, call: Call, error: Exception) -> Json:
        reported = attempts.error_in(error)
        if foreign := self._if_foreign(
            call.name, error.result if isinstance(error, Conflict) else error
        ):
            return foreign
        if isinstance(error, ToolFailed) and reported and call.settings.on_error == "answer":
            return replies.as_reported(reported, replayed=call.outcomes[-1].replayed)
        if isinstance(error, NotSent) and call.settings.idempotent:
            return replies.refusal("not_sent", maybe_resend_text(error), reported)
        if isinstance(error, Diverged):
            error.actions = [
                replies.readable(each, self._config.server_id) for each in error.actions
            ]
        kinds = {NotSent: "not_sent", ToolFailed: "failed", InDoubt: "in_doubt"}
        kind = next((kind for each, kind in kinds.items() if isinstance(error, each)), "denied")
        is_kept = kind == "failed" and call.outcomes and not call.settings.repeat
        failure = call.outcomes[-1].action if is_kept else None
        reply = replies.refusal(kind, refusal_text(error, "client", to_release=failure), reported)
        if isinstance(error, NeedsApproval):
            reply["_meta"][replies.APPROVAL] = error.request_id
        return reply

    def _if_foreign(self, name: str, outcome: Any) -> Json | None:
        """A refusal, if the result or error is another server's. One that names none is ours."""
        other = attempts.server_of(outcome)
        if other in (None, self._config.server_id):
            return None
        cause = (
            f"{name} was not sent: this run has such a call already, but it went to a server with "
            "another command, URL, environment or account, and says nothing of this one. If they "
            "are two servers, each gateway needs a run of its own (run.prefix). If they are one, "
            f"its file needs id = {json.dumps(other)} under [upstream]."
        )
        logger.warning("%s", cause)
        return replies.refusal("denied", f"Refused: {cause} Tell the user.")

    def _tool(self, name: str, settings: ToolSettings) -> Callable[..., Any]:
        if (name, settings.repeat) not in self._tools:
            options = settings.options()
            options["reconcile"] = attempts.reconciler(name, settings, self._config.server_id)
            if settings.repeat == "auto":  # A retry waits for as long as the first call may run.
                options.setdefault("wait", self._config.upstream.timeout)
            if name in self._proxy.tools:  # The upstream has changed its hints since.
                options["name"] = f"{name} ({settings.repeat})"
            self._tools[name, settings.repeat] = govern_foreign(self._proxy, {name: options})[name]
            server_id = self._config.server_id
            body = Queued(name, settings, server_id, self._upstream)
            send_queued_with(
                self._tools[name, settings.repeat],
                server_id,
                body,
                uncompared=AS_GIVEN,
                pause=attempts.NeedsClient,
            )
        return self._tools[name, settings.repeat]

    async def _govern(self, call: Call) -> Outcome[Any]:
        name, settings = call.name, call.settings
        arguments, request = request_of(call, self._config)
        given = as_given(arguments, request)
        source = self._config.run
        run_id = source.prefix + named("run", source, call, request)
        options: dict[str, Any] = dict(self._config.run_options)
        if source.scope:
            options["scope"] = named("scope", source.scope, call, request)
        same = {k: v for k, v in request.items() if k not in settings.ignore}
        audience = self._audiences.setdefault(
            json.dumps([run_id, name, same], sort_keys=True), Audience()
        )
        audience.join(call.caller)

        async def send(params: Json, extras: Extras) -> Json:
            return await call.session.forward(call.caller, params, extras, audience)

        keys: list[str] = []

        async def body(**_: Any) -> Json:
            keys.append(idempotency_key())
            if not call.caller.is_waiting:
                raise NotSent("the client had cancelled the call.")
            if call.is_too_late:
                raise NotSent("the gateway is shutting down.")
            if not call.leaves.done():
                call.leaves.set_result(None)
            params = call.params | {"arguments": arguments}
            return await attempts.attempt(
                params, settings, call.listed, self._config.server_id, send
            )

        attempts.callers_upstream.set(call.session.upstream)
        if not call.is_too_late:  # Once it is recorded as sent, a kill would leave it in doubt.
            await call.session.upstream.reconnect()
        await self._after_earlier_reports(call.session)
        async with contextlib.AsyncExitStack() as stack:
            try:
                tool = self._tool(name, settings)
                run = await stack.enter_async_context(self._proxy.run(run_id, **options))
            except ValueError as error:
                raise Denied(f"{name} was not sent: {error}.") from None
            if self._config.tracks_replies(name, settings):
                call.exchange = run.exchange(within=settings.window)
            try:
                with (call.exchange or run).observe(body=body) as call.outcomes:
                    return await run.call(tool, **request, **given)
            except attempts.Unknown:
                with contextlib.suppress(StoreError):
                    made = (e.id for e in await run.actions() if e.idempotency_key in keys)
                    call.action = next(made, None)
                raise


def _hold(task: asyncio.Task[Any], *sets: set[asyncio.Task[Any]]) -> None:
    """Keep the task in these sets while it runs. Nobody may be left to take its exception."""
    for tasks in sets:
        tasks.add(task)
        task.add_done_callback(tasks.discard)
    task.add_done_callback(lambda _: task.cancelled() or task.exception())


async def _report(call: Call, answering: asyncio.Task[Json], got_reply: Awaitable[bool]) -> None:
    """Tell the record whether the client surely got the reply.

    A loss is told at once, so that a reworded retry cannot overtake the action. It is not told
    again when the action ends, since by then a retry may have been given the outcome.
    """
    delivered = await got_reply
    had_left = call.leaves.done()
    try:
        if call.exchange:
            await call.exchange.areport(delivered=delivered)
        if not (delivered or had_left):  # There may have been no action yet to call lost.
            either: list[asyncio.Future[Any]] = [answering, call.leaves]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if call.exchange and call.leaves.done():
                await call.exchange.areport(delivered=False)
    except StoreError as error:
        logger.error("%s", error)
