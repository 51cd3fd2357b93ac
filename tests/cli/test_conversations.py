"""A conversation in `show` and `export`, and through `copy`, `erase` and `prune`."""

from pathlib import Path

from onceward import NotSent
from onceward.admin import copying
from tests.admin.runs import HOSTILE, answer, command
from tests.admin.talks import Chat, served, support


def calls(report):
    return [
        [(call["answer"], call["action"] or call["receipts"]) for call in turn["calls"]]
        for turn in report["turns"]
    ]


def test_show_says_how_each_call_was_answered(shop):
    support(shop.proxy)
    report = answer("show", "ticket-7")
    assert calls(report) == [
        [("new", 1), ("replayed", 1)],
        [("new", 2)],
        [("new", 3)],
        [("new", 4)],
        [("refused", [4])],
        [("replayed", 4)],
        [("new", 5)],
        [("new", 6)],
        [("refused", [6])],
    ]
    assert [turn["after"] for turn in report["turns"]] == [None, 1, 2, 3, 3, 5, 6, 7, 8]
    assert [each["number"] for each in report["actions"]] == [1, 3, 4, 5, 6]
    (withdrawn,) = report["withdrawn"]
    assert (withdrawn["number"], withdrawn["arguments"]["method"]) == (2, "cheque")
    assert report["checkpoints"] == ["start"]
    exported = answer("export", "ticket-7")
    assert all(exported[part] == report[part] for part in ("actions", "withdrawn", "turns"))

    text = command("show", "ticket-7").stdout
    for expected in (
        "refund:cheque  withdrawn",
        'call 2  replayed  #1 set_status {"status": "open", "ticket": 7}',
        "; it withdrew #2\n",
        "Turn 5: follows turn 3; the run went back for it\n  call 1  refused   because of #4\n",
        "Turn 7: follows turn 6; the user has spoken\n",
    ):
        assert expected in text
    assert text.count("the model never got the reply") == 1


def test_the_last_turns_come_with_the_actions_that_they_name(local):
    support(local.proxy)
    report = answer("show", "ticket-7", "--last", 4)
    assert ([turn["number"] for turn in report["turns"]], report["turns_omitted"]) == (
        [6, 7, 8, 9],
        5,
    )
    assert [each["number"] for each in report["actions"]] == [3, 4, 5, 6]
    assert "9 earlier turns not shown" in command("show", "ticket-7", "--last", 0).stdout


def test_a_corrected_request_is_shown_as_each_turn_made_it(local):
    chat = Chat(local.proxy, "run")
    for cents, local.ending in ((-1, NotSent()), (100, None)):
        chat.turn((local.pay, {"order": "42", "supplier": "R", "cents": cents}))
    made = [turn["calls"][0] for turn in answer("show", "run")["turns"]]
    assert [(each["answer"], each["arguments"]["cents"]) for each in made] == [
        ("new", -1),
        ("resent", 100),
    ]


def test_an_agent_inside_a_tool_and_a_named_request(local):
    def delegate():
        Chat(local.proxy, "run", turn=HOSTILE).turn((local.approve, {"order": "42"}))

    Chat(local.proxy, "run", turn=HOSTILE).turn((local.reserve, {"order": "42"}), (delegate, {}))
    report = answer("show", "run")
    assert [turn["inside"] for turn in report["turns"]] == [None, {"turn": 1, "call": 2}]
    assert [each["requests"] for each in report["actions"]] == [[HOSTILE]] * 2
    for reader in (("show", "run"), ("show", "run", "approve"), ("page", "run", "-o", "-")):
        text = command(*reader).stdout
        assert "&lt;/script" in text or "</script></template>" in text
        assert text.replace("\n", "").isprintable()
    assert answer("audit")["findings"] == []


def test_an_outcome_from_another_run_is_a_replay(local):
    refund = local.proxy.tool(lambda order: "refunded", name="refund", key="order", shared=True)
    for run_id in ("chat-1", "chat-2"):
        Chat(local.proxy, run_id).turn((refund, {"order": "42"}))
    assert calls(answer("show", "chat-1")) == [[("new", 1)]]
    assert calls(answer("show", "chat-2")) == [[("replayed", 1)]]


def test_a_reply_that_reached_no_client_is_marked(local):
    served(local.proxy)
    assert [each["undelivered"] for each in answer("show", "gateway")["actions"]] == [False, True]
    assert command("show", "gateway").stdout.count("succeeded, undelivered") == 1


def test_a_copy_in_small_batches_keeps_a_withdrawal_with_its_correction(local, monkeypatch):
    support(local.proxy)
    monkeypatch.setattr(copying, "BATCH_ENTRIES", 1)
    batches, ends = copying._batches, set()

    def watched(entries):
        for batch in batches(entries):
            ends.add(batch[-1].kind)
            yield batch

    monkeypatch.setattr(copying, "_batches", watched)
    answer("copy", "--to", "backup.db")
    assert "new" in ends and "withdraw" not in ends
    assert answer("export", "ticket-7", "-s", "backup.db") == answer("export", "ticket-7")


def test_erasing_leaves_the_turns_and_none_of_their_values(local):
    support(local.proxy, note="SECRET")
    (doubt,) = answer("doubts", exit_code=1)["doubts"]
    answer("resolve", "ticket-7", doubt["action"], "--result", '"sent"', "--reason", "SECRET")
    answer("release", "ticket-7", "refund:card", "--reason", "SECRET")
    before = answer("show", "ticket-7")
    answer("erase", "ticket-7", "--yes")
    local.proxy.close()

    held = b"".join(path.read_bytes() for path in Path().rglob("*") if path.is_file())
    assert b"SECRET" not in held and b'"method"' not in held
    after = answer("show", "ticket-7")
    assert calls(after) == calls(before) and after["withdrawn"][0]["erased"]
    assert after["actions"][1]["released"]["reason"] is None
    assert "#4 email (erased)" in command("show", "ticket-7").stdout
    assert "#4 email (erased)" in command("page", "ticket-7", "-o", "-").stdout
    assert answer("audit")["findings"] == []
    assert answer("prune", "--older-than", "0s", "--yes")["deleted"] == ["ticket-7"]
