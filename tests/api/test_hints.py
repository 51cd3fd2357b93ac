"""The hint that comes with a tool's first doubt."""

import re
from datetime import timedelta

import pytest

from onceward import Proxy

RECONCILED = {"reconcile": lambda: None}


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({}, "not_sent not_sent_result idempotent reconcile lands_within"),
        ({"idempotent": True}, "not_sent not_sent_result"),
        ({"idempotent": True, "not_sent_result": lambda _: False}, "not_sent"),
        ({"not_sent": KeyError}, "idempotent reconcile lands_within"),
        ({"not_sent": lambda _: False, **RECONCILED}, "lands_within"),
        ({"not_sent": KeyError, "lands_within": timedelta(0), **RECONCILED}, ""),
    ],
)
def test_it_names_only_options_that_the_tool_lacks(tmp_path, caplog, options, named):
    def pay():
        raise TimeoutError

    with Proxy(tmp_path / "store.db") as proxy, proxy.run("run"), pytest.raises(TimeoutError):
        proxy.tool(pay, **options)()
    assert "in doubt" in caplog.text
    assert re.findall(r"(\w+)=", caplog.text.partition("hint=")[2]) == named.split()
