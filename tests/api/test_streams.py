"""A generator that a tool returns is the rest of the tool's body."""

import asyncio
import gc
import subprocess
import sys

import pytest

from onceward import Denied, InDoubt, NotSent, OncewardError, Proxy, idempotency_key

pytestmark = pytest.mark.filterwarnings("ignore:.*returned a generator")


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as opened:
        yield opened


def finds_nothing(job):
    raise NotSent


def exporter(proxy, is_async=False, work=idempotency_key, **options):
    """A tool whose stream does `work` after its first item, and what that has returned."""
    done = []

    def steps():
        yield "starting"
        done.append(work())

    async def async_steps():
        for item in steps():
            yield item
            await asyncio.sleep(0)

    async def export(job):
        return async_steps()

    function = export if is_async else lambda job: steps()
    return proxy.once(function, name="export", key="job", **options), done


@pytest.mark.parametrize("options", [{"idempotent": True}, {"reconcile": finds_nothing}])
def test_a_live_stream_is_running(proxy, options):
    export, done = exporter(proxy, **options)
    with proxy.run("r") as run:
        stream = export("1")
        for _ in range(2):
            with pytest.raises(InDoubt, match="still running") as doubt:
                export("1")
            assert proxy.recover() == []
            with pytest.raises(Denied, match="still running"):
                run.resolve(doubt.value.action, NotSent())
            next(stream, None)
        assert done == [run.actions()[0].idempotency_key]
        assert run.actions()[0].status == "succeeded"
    with pytest.raises(OncewardError):
        idempotency_key()


async def test_so_is_an_async_one_for_a_call_that_was_waiting(proxy):
    export, done = exporter(proxy, True, idempotent=True)
    async with proxy.run("r") as run:
        both = await asyncio.gather(export("1"), export("1"), return_exceptions=True)
        doubt, stream = sorted(both, key=lambda each: not isinstance(each, InDoubt))
        assert doubt.action.status == "running"
        assert [each async for each in stream] == ["starting"]
        assert done == [(await run.actions())[0].idempotency_key]


@pytest.mark.parametrize("is_read", [False, True])
@pytest.mark.parametrize("is_closed", [False, True])
def test_a_dropped_stream_can_be_sent_again(proxy, is_read, is_closed):
    export, done = exporter(proxy, idempotent=True)
    with proxy.run("r"):
        stream = export("1")
        if is_read:
            next(stream)
        if is_closed:
            stream.close()
        else:
            del stream
        assert (list(export("1")), len(done)) == (["starting"], 1)


@pytest.mark.parametrize("is_closed", [False, True])
async def test_so_can_an_async_one(proxy, is_closed):
    export, done = exporter(proxy, True, idempotent=True)
    async with proxy.run("r"):
        stream = await export("1")
        if is_closed:
            await stream.aclose()
        else:
            del stream
        assert ([each async for each in await export("1")], len(done)) == (["starting"], 1)


@pytest.mark.parametrize("is_async", [False, True])
async def test_recovery_reads_the_stream_that_it_gets(proxy, is_async):
    export, done = exporter(proxy, is_async, idempotent=True)
    async with proxy.run("r") as run:
        await run.call(export, "1")
        await asyncio.sleep(0)
        gc.collect()
        assert await proxy.arecover() == [] and len(done) == 1
        assert (await run.actions())[0].status == "succeeded"


def test_calls_inside_a_stream_belong_to_its_action_wherever_it_is_read(proxy):
    mails, endings = [], [None, TimeoutError]
    mail = proxy.every_time(mails.append, name="mail")

    def work():
        mail("exported")
        if ending := endings.pop():
            raise ending

    export, _ = exporter(proxy, work=work, idempotent=True)
    with proxy.run("r") as run:
        stream = export("1")
    with pytest.raises(TimeoutError):
        list(stream)
    assert [each.status for each in run.actions()] == ["in_doubt", "succeeded"]
    with proxy.run("r"):
        list(export("1"))
    assert mails == ["exported"]


def test_a_stream_outlives_its_proxys_closing(proxy):
    export, _ = exporter(proxy)
    with proxy.run("r"):
        stream = export("1")
    proxy.close()
    assert list(stream) == ["starting"]
    with proxy.run("r") as run:
        assert run.actions()[0].status == "succeeded"


def test_a_process_that_exits_with_a_stream_leaves_a_doubt(proxy, tmp_path):
    program = """if True:
        import onceward
        proxy = onceward.Proxy("store.db")
        with proxy.run("r"):
            stream = proxy.tool(lambda: (each for each in "ab"), name="export")()
    """
    command = [sys.executable, "-W", "ignore", "-c", program]
    assert not subprocess.run(command, cwd=tmp_path, timeout=60, capture_output=True).stderr
    assert len(proxy.recover()) == 1


@pytest.mark.parametrize("repeat", [True, "auto"])
def test_a_callers_own_open_stream_does_not_refuse_its_next_call(proxy, repeat):
    @proxy.tool(repeat=repeat)
    def command(line):
        return (row for row in [line])

    with proxy.run("r", turn="m1"):
        streams = [command("build"), command("lint")]
        assert [list(each) for each in streams] == [["build"], ["lint"]]
