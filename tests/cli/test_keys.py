"""An authority that lives in another process."""

import json
import stat
from pathlib import Path

import pytest

from onceward import Authority, InvalidEdit, edits, seq
from tests.admin.runs import HOSTILE, answer, command

RESTORE = edits.RestoreReplace("start")


@pytest.fixture
def run(local):
    answer("keygen", "school")
    school = Authority.load("school.key.pub")
    with local.proxy.run("po-42", workflow=seq("approve", HOSTILE), authority=school) as run:
        yield run


def test_a_key_is_private_and_never_overwritten(local):
    report = answer("keygen", "the school", "-o", "k")
    private, public = Authority.load("k"), Authority.load("k.pub")
    assert private == public and (private.can_sign, public.can_sign) == (True, False)
    assert (public.name, public.public_key.hex()) == ("the school", report["public_key"])
    assert stat.S_IMODE(Path("k").stat().st_mode) == 0o600
    for kept, removed in (("k", "k.pub"), ("j.pub", "j")):
        Path(kept).write_text("mine")
        Path(removed).unlink(missing_ok=True)
        assert command("keygen", "other", "-o", kept[0]).exit_code == 1
        assert Path(kept).read_text() == "mine" and not Path(removed).exists()
    assert command("keygen", "two\nlines").exit_code == command("keygen", "").exit_code == 2


def test_a_signature_is_consent(run):
    message = run.consent_message(RESTORE)
    Path("consent.json").write_bytes(message)
    signed = command("sign", "-k", "school.key", "consent.json")
    assert "school consents to restore_replace" in signed.stderr
    assert "po-42" in signed.stderr and "seq(approve, " in signed.stderr
    assert signed.stderr.replace("\n", "").isprintable()
    piped = answer("sign", "-k", "school.key", input=message + b"\r\n")
    assert piped["signature"] == signed.stdout.strip()
    with pytest.raises(InvalidEdit):
        run.restore("start")
    run.restore("start", consent=bytes.fromhex(signed.stdout))
    assert answer("audit")["findings"] == []


def test_nothing_else_is_signed(run):
    message = run.consent_message(RESTORE)
    fields = json.loads(message)

    def changed(**more):
        return json.dumps(fields | more, sort_keys=True, separators=(",", ":")).encode()

    for text in (
        *(b"", b"pay me", b"\xff\xfe", b"[]", b"[" * 5000, message[:-1]),
        json.dumps(fields, indent=1).encode(),
        b'{"run":"other",' + message[1:],
        *(changed(format="other"), changed(extra=1), changed(run=1), changed(removes=[7])),
        changed(authorities=[]),
    ):
        result = command("sign", "-k", "school.key", input=text)
        assert (result.exit_code, result.stdout) == (1, ""), text
    answer("keygen", "other")
    assert "not ask for" in command("sign", "-k", "other.key", input=message).stderr
    for key in ("school.key.pub", "agent.db", "missing"):
        assert command("sign", "-k", key, input=message).exit_code == 2
