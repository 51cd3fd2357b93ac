"""The option of the adapters whose framework can pause until a person has answered."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from onceward import Authority, Proxy, Rule
from onceward.adapters._shared.runs import ToolOptions
from onceward.adapters.base import C, Consent, Name, TakesOptions


class CanPause(TakesOptions[C]):
    """Adds `on_approval` to the keywords of `Adapter`."""

    def __init__(
        self,
        proxy: Proxy,
        *,
        tools: ToolOptions | None = None,
        run_id: Name[C] = None,
        scope: Name[C] = None,
        turn: Name[C] = None,
        consent: Consent = False,
        workflow: Any = None,
        policy: Any = None,
        rules: Mapping[str, Rule] | None = None,
        authority: Authority | None = None,
        on_approval: Literal["reply", "interrupt"] = "reply",
        brief: bool = False,
    ) -> None:
        if on_approval not in ("reply", "interrupt"):
            raise ValueError(f'on_approval takes "reply" or "interrupt", not {on_approval!r}')
        self._pauses = on_approval == "interrupt"
        run: dict[str, Any] = {
            "workflow": workflow,
            "policy": policy,
            "rules": rules,
            "authority": authority,
        }
        super().__init__(
            proxy,
            tools=tools,
            run_id=run_id,
            scope=scope,
            turn=turn,
            consent=consent,
            brief=brief,
            **run,
        )
