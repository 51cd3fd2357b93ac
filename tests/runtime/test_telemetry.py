"""Logs and spans: one for each decision, and never an argument in them."""

import contextlib
import logging
from collections import Counter

import pytest
import structlog
from opentelemetry import trace
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from onceward import Conflict, InvalidEdit, OncewardError, at_most
from onceward.runtime.telemetry import reporting
from tests.api.shop import program

SECRET = "sk-live-5ecre7"


@pytest.fixture(autouse=True)
def unconfigured():
    structlog.reset_defaults()
    yield
    structlog.reset_defaults()


@pytest.fixture
def spans(monkeypatch):
    provider, exporter = TracerProvider(shutdown_on_exit=False), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(trace, "_TRACER_PROVIDER", provider)
    return exporter.get_finished_spans


async def some_decisions(shop):
    pay = shop.payer()
    async with shop.run("watched") as run:
        await pay("order-77", "acme")
        await pay("order-77", "acme")
        with pytest.raises(Conflict):
            await pay("order-77", "other")
        await run.restore("start")
        with pytest.raises(InvalidEdit):
            await run.restore("nowhere")


async def test_nothing_is_logged_by_default(shop, capfd, caplog):
    await some_decisions(shop)
    assert tuple(capfd.readouterr()) == ("", "")
    assert "watched" not in caplog.text


async def test_structlog_gets_one_event_for_each_decision(shop):
    with structlog.testing.capture_logs() as events:
        await some_decisions(shop)
    events = [each for each in events if each["run"] == "watched"]
    told = [(e["event"], e.get("answer") or e["resolution"] or e["error"]) for e in events]
    assert told == [
        *[("edit", "accepted"), ("call", "new"), ("call", "retry"), ("call", "Conflict")],
        *[("edit", "accepted"), ("edit", "invalid")],
    ]
    assert "order-77" not in repr(events)
    assert "acme" not in repr(events)


async def test_any_logger_class_works_and_a_failing_one_costs_no_result(ashop, capsys):
    def broken(*_):
        raise OSError

    pay = ashop.simple("pay")
    async with ashop.run():
        structlog.configure(wrapper_class=structlog.BoundLogger)
        await pay("a")
        assert "pay" in capsys.readouterr().out
        structlog.configure(processors=[broken])
        assert await pay("b") == "pay b #2"


async def test_each_call_and_edit_has_a_span(shop, spans):
    await some_decisions(shop)
    names = [span.name.removeprefix("onceward ") for span in spans()]
    assert names == ["start", *["call pay"] * 3, *["restore_replace"] * 2]
    assert [span.status.is_ok for span in spans()] == [True, True, True, False, True, False]
    assert [span.attributes["onceward.replayed"] for span in spans()[1:3]] == [False, True]
    exported = "".join(span.to_json() for span in spans())
    assert "order-77" not in exported
    assert "acme" not in exported


async def test_an_ignored_argument_is_in_no_file_log_span_or_error(shop, spans, caplog, tmp_path):
    caplog.set_level(logging.DEBUG, "onceward")

    def reconcile(order, cents, token):
        raise OSError(f"401 for {token}")

    @shop.tool(key="order", ignore="token", reconcile=reconcile)
    def pay(order: str, cents, token: str) -> str:
        if order == "lost":
            raise OSError(f"500 for {token}")
        return "paid"

    seen = []
    async with shop.run() as run:
        for order, cents in ("1", 1), ("1", 2), ("2", object()), ("lost", 1), ("lost", 1):
            with contextlib.suppress(OSError):
                try:
                    seen.append(await run.call(pay, order, cents, SECRET))
                except OncewardError as error:
                    seen.append((error, vars(error)))
        seen += await run.history(), await run.actions(), await shop.recover()
    files = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert (len(seen), b"lost" in files, "tool='pay'" in caplog.text) == (7, True, True)
    assert SECRET.encode() not in files
    assert SECRET not in repr(seen) + caplog.text + "".join(each.to_json() for each in spans())


def test_a_provider_that_the_environment_names_after_the_imports_is_found(tmp_path):
    source = """
        import os
        from onceward import Proxy
        from opentelemetry import trace

        proxy = Proxy("agent.db")
        os.environ["OTEL_PYTHON_TRACER_PROVIDER"] = "sdk_tracer_provider"

        @proxy.tool
        def is_traced() -> bool:
            return trace.get_current_span().is_recording()

        with proxy.run("run"):
            print(is_traced())
        """
    assert program(tmp_path, source).stdout == "True\n"


async def endings_of_each_kind(shop, pay=None):
    pay = pay or shop.payer(not_sent_result="busy".__eq__)
    shop.then("paid", "busy", OSError())
    async with shop.run(policy=at_most(0, "pay:banned")):
        for call in "1 a", "1 a", "1 b", "2 a", "3 a", "3 a", "4 banned":
            with contextlib.suppress(OSError, OncewardError):
                await pay(*call.split())


async def test_a_span_has_the_status_and_the_attributes_of_a_tool_call(shop, spans):
    await endings_of_each_kind(shop)
    calls = spans()[1:]
    assert [(each.status.is_ok, each.attributes.get("onceward.status")) for each in calls] == [
        *[(True, "succeeded"), (True, "succeeded"), (False, None), (False, "unsent")],
        *[(False, "in_doubt"), (False, "in_doubt"), (False, None)],
    ]
    named = {"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": "pay"}
    assert all(named.items() <= each.attributes.items() for each in calls)


async def test_calls_refusals_and_doubts_are_counted(shop, monkeypatch):
    reader = InMemoryMetricReader()
    provider = MeterProvider([reader], shutdown_on_exit=False)
    monkeypatch.setattr("opentelemetry.metrics._internal._METER_PROVIDER", provider)
    await endings_of_each_kind(shop)
    counted = Counter()
    for metric in reader.get_metrics_data().resource_metrics[0].scope_metrics[0].metrics:
        for point in metric.data.data_points:
            by = point.attributes.get("onceward.resolution", point.attributes.get("onceward.cause"))
            counted[metric.name.removeprefix("onceward."), by] += point.value
    assert +counted == {  # Without the series that are still at zero.
        ("calls", "new"): 3,
        ("calls", "retry"): 2,
        ("refusals", "conflict"): 1,
        ("refusals", "in_doubt"): 1,
        ("refusals", "policy"): 1,
        ("doubts", None): 1,
    }


@pytest.mark.parametrize("is_defined_first", [False, True])
async def test_what_alerts_need_is_at_zero_at_first(shop, monkeypatch, is_defined_first):
    def series():
        (scope,) = reader.get_metrics_data().resource_metrics[0].scope_metrics
        points = [(each.name, point) for each in scope.metrics for point in each.data.data_points]
        return {(name, frozenset(point.attributes.items())): point.value for name, point in points}

    reader = InMemoryMetricReader()
    provider = MeterProvider([reader], shutdown_on_exit=False)
    pay = is_defined_first and shop.payer(not_sent_result="busy".__eq__)
    monkeypatch.setattr("opentelemetry.metrics._internal._METER_PROVIDER", provider)
    if is_defined_first:
        async with shop.run(policy=at_most(0, "pay:banned")):
            pass
    else:
        pay = shop.payer(not_sent_result="busy".__eq__)
    before = series()
    await endings_of_each_kind(shop, pay)
    assert list(before.values()) == [0] * 12 and sum(series().values()) == 9
    late = [dict(attributes) for _, attributes in series().keys() - before.keys()]
    assert {each.get("onceward.resolution") for each in late} == {"retry"}


def test_series_at_zero_leave_room_for_the_calls_of_many_tools(monkeypatch):
    reader = InMemoryMetricReader()
    provider = MeterProvider([reader], shutdown_on_exit=False)
    monkeypatch.setattr("opentelemetry.metrics._internal._METER_PROVIDER", provider)
    tools = [f"tool{number}" for number in range(600)]
    reporting.start_counters(tools)
    for tool in tools:
        reporting.count("onceward.calls", tool=tool, resolution="reuse")
        reporting.count("onceward.refusals", tool=tool, cause="policy")
    (scope,) = reader.get_metrics_data().resource_metrics[0].scope_metrics
    points = {each.name: each.data.data_points for each in scope.metrics}
    for name in "onceward.calls", "onceward.refusals":
        counted = {each.attributes.get("onceward.tool") for each in points[name] if each.value}
        assert counted == set(tools)
    assert len(points["onceward.doubts"]) == 600
