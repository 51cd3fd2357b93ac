"""Adapters read each entry once, and what they keep never outlasts its run."""

import gc
import weakref

import pytest

from onceward import Proxy, Run
from onceward.adapters._shared import journals
from onceward.adapters._shared.runs import finish
from onceward.store import open_store
from tests.adapters.langchain_kit import ANN, BOB, call, fork, mail_agent, replies


class Positions(list):
    def apply(self, entry):
        self.append(entry.position)


def fold_of(cache, proxy, run_id, checkpoints=0):
    with proxy.run(run_id) as run:
        for _ in range(checkpoints):
            run.checkpoint(f"at {len(run.history())}")
        fold = finish(cache.read(proxy, run, lambda fold: fold))
        assert fold == [entry.position for entry in run.history()]
        return fold


@pytest.mark.parametrize("checkpoints", [1, 2, 3], ids=["shorter", "as long", "longer"])
def test_a_run_that_was_deleted_and_begun_again_is_read_anew(proxy, tmp_path, checkpoints):
    cache = journals.Journals(Positions)
    first = fold_of(cache, proxy, "r", 1)
    assert fold_of(cache, proxy, "r", 1) is first
    store = open_store(tmp_path / "store.db")
    assert store.delete("r", store.runs().result()[0].hash).result()
    store.close().result()
    assert fold_of(cache, proxy, "r", checkpoints) is not first


@pytest.mark.parametrize("limit", ["KEPT_RUNS", "KEPT_ENTRIES"])
def test_only_the_latest_runs_are_kept(proxy, monkeypatch, limit):
    monkeypatch.setattr(journals, limit, 2)
    cache = journals.Journals(Positions)
    a, b, *_ = (fold_of(cache, proxy, name) for name in "abac")
    assert fold_of(cache, proxy, "a") is a and fold_of(cache, proxy, "b") is not b


def test_what_is_kept_goes_with_its_proxy(tmp_path):
    cache = journals.Journals(Positions)
    with Proxy(tmp_path / "other.db") as proxy:
        fold = weakref.ref(fold_of(cache, proxy, "r"))
    del proxy
    gc.collect()
    assert fold() is None


def test_a_call_reads_only_what_is_new(proxy, monkeypatch):
    read, history = [], Run.history

    def counted(run, **options):
        read.append(history(run, **options))
        return read[-1]

    monkeypatch.setattr(Run, "history", counted)
    agent, sent = mail_agent(proxy)
    agent.run("go", *(call("email", to=str(number)) for number in range(6)))
    assert len(sent) == 6 and len({len(entries) for entries in read[1:]}) == 1
    assert all(entry.value is None for entries in read for entry in entries)


def test_what_another_worker_wrote_is_noticed(proxy, tmp_path):
    agent, sent = mail_agent(proxy)
    agent.run("go", ANN)
    with Proxy(tmp_path / "store.db") as other:
        worker, sent_there = mail_agent(other, saver=agent.graph.checkpointer)
        worker.run("more", BOB)
    (reply,) = replies(fork(agent, call("email", to="cy")))
    assert "'ann'" in reply.content and "'bob'" in reply.content
    assert (len(sent), len(sent_there)) == (1, 1)
