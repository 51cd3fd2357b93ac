"""The commands that take a scenario file: replay, check and verify."""

from __future__ import annotations

import contextlib
import functools
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from onceward.checker import draw as drawing
from onceward.checker import literal
from onceward.checker.verify import verify as verify_proof
from onceward.cli.output import emit_json, plain
from onceward.errors import InvalidEdit, TooLarge
from onceward.files.faults import Fault, parse_json
from onceward.files.text import BadFile, read_text
from onceward.scenario import replay as replaying
from onceward.scenario.player import Played, Player
from onceward.scenario.reader import read_scenarios
from onceward.scenario.schema import Scenario
from onceward.store import open_store
from onceward.store.memory import MemoryStore

_SUCCESSES = {
    "accepted": "every required result can still finish",
    "new": "the call is a new authorization",
    "reuse": "the call reuses an earlier authorization, and nothing is sent",
    "retry": "the call repeats one that was already processed",
}

_file = click.argument("file", type=click.Path(readable=False))
_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON line a scenario.")


@click.command()
@_file
@click.option("--store", help="A SQLite path or Postgres URL. By default, a temporary file.")
@click.option("--crash", is_flag=True, help="Also crash at every point of every step.")
@_json
def replay(file: str, store: str | None, crash: bool, as_json: bool) -> None:
    """Run scenarios through the proxy, on a real store.

    Exits 0 if every expectation holds, 1 if one does not, and 2 on a bad file.

    \b
    Example:
      onceward replay incident.json --crash
    """
    scenarios, failed = read_scenarios(file), 0
    with tempfile.TemporaryDirectory(prefix="onceward-") as folder:
        connect = functools.partial(
            open_store, Path(folder, "replay.db") if store is None else store
        )
        for scenario in scenarios:
            steps, failures = replaying.replay(scenario, connect, with_allowed=as_json)
            line: dict[str, Any] = {"name": scenario.name, "steps": [s._asdict() for s in steps]}
            summary = f"{len(steps)} step{'s' * (len(steps) != 1)}"
            if crash:
                line["crashes"], faults = replaying.sweep(scenario, connect)
                failures += faults
                summary += f", {line['crashes']} crashes"
            if as_json:
                emit_json(line)
            else:
                click.echo(f"{'FAIL' if failures else 'ok  '} {plain(scenario.name)} ({summary})")
            for failure in failures:
                click.echo(plain(f"  {file}, line {scenario.line}, {failure}"), err=as_json)
            failed += bool(failures)
    if not as_json:
        click.echo(f"{len(scenarios) - failed} passed, {failed} failed")
    raise SystemExit(bool(failed))


@contextlib.contextmanager
def _before_last_step(scenario: Scenario) -> Iterator[Player]:
    with contextlib.closing(Player(scenario, MemoryStore().reopen)) as player:
        for step in scenario.steps[:-1]:
            player.play(step)
        yield player


@click.command(short_help="Explain the answer to each scenario's last step.")
@_file
@click.option("--proof", "out", metavar="OUT", help="Write the proof of each rejection to OUT.")
@click.option("--ordered", is_flag=True, help="Make it the paper's ordered proof (small cases).")
@click.option(
    "--draw",
    type=click.Choice(["workflow", "automaton"]),
    help="Print a diagram of where the last step leads; the explanation then goes to stderr.",
)
@click.option(
    "--format", type=click.Choice(["mermaid", "dot"]), default="mermaid", show_default=True
)
@_json
def check(
    file: str, out: str | None, ordered: bool, draw: str | None, format: str, as_json: bool
) -> None:
    """Decide scenarios in memory, and explain the answer to the last step of each.

    Exits 0, or 1 if any such answer is a refusal, or 2 on a bad file. OUT gets one line a
    scenario, with null where nothing was rejected, and is written only if something was.

    \b
    Example:
      onceward check release.json --proof release.proof
    """
    proofs, refused = [], False
    for scenario in read_scenarios(file):
        with _before_last_step(scenario) as player:
            played = player.play(scenario.steps[-1])
            reason, proof = _explain(played, ordered)
            line = {"name": scenario.name, "answer": played.answer, "reason": reason}
            if draw:
                question = played.unsafe.question if played.unsafe else player.question()
                line["diagram"] = (
                    drawing.draw_workflow(question.flow, format)
                    if draw == "workflow"
                    else drawing.draw_automaton(question, format)
                )
        proofs.append(proof)
        refused |= played.answer not in _SUCCESSES
        if as_json:
            emit_json(line)
            continue
        click.echo(plain(f"{scenario.name}: {played.answer}: {reason}"), err=bool(draw))
        if draw:
            click.echo(line["diagram"])
    if out is not None and any(proofs):
        Path(out).write_text("".join(json.dumps(proof) + "\n" for proof in proofs), "ascii")
    elif out is not None:
        click.echo(plain(f"nothing was rejected, so {out} was not written"), err=True)
    raise SystemExit(refused)


def _explain(played: Played, ordered: bool) -> tuple[str, dict[str, Any] | None]:
    if played.unsafe is None:
        return played.reason or _SUCCESSES[played.answer], None
    rejection = played.unsafe.rejection()
    proof = literal.ordered_proof(rejection.question) if ordered else rejection.proof
    return str(rejection).partition(" is rejected: ")[2], proof


@click.command(short_help="Check a proof that a scenario's last step is rejected.")
@_file
@click.argument("proof", type=click.Path(readable=False))
@_json
def verify(file: str, proof: str, as_json: bool) -> None:
    """Check that PROOF proves that the last step of FILE must be rejected.

    The steps before the last are played as `check` plays them; the last is decided by the proof
    alone. In a file of several scenarios, each rejection needs its proof. Exits 0 if the proof
    holds, 1 if it does not, and 2 on a bad file.

    \b
    Example:
      onceward verify release.json release.proof
    """
    scenarios = read_scenarios(file)
    proofs = _read_proofs(proof, len(scenarios))
    failed = False
    for scenario, each in zip(scenarios, proofs, strict=True):
        with _before_last_step(scenario) as player:
            if each is None and any(proofs) and player.play(scenario.steps[-1]).unsafe is None:
                continue
            fault = _fault(player, each)
        failed |= fault is not None
        if as_json:
            emit_json({"name": scenario.name, "verified": fault is None, "reason": fault})
        else:
            verdict = "the rejection is proved" if fault is None else f"not proved: {fault}"
            click.echo(plain(f"{scenario.name}: {verdict}"))
    raise SystemExit(failed)


def _fault(player: Player, proof: object) -> str | None:
    if proof is None:
        return "there is no proof for it"
    try:
        verify_proof(player.question_after(player.scenario.steps[-1]), proof)
    except InvalidEdit as error:
        return f"the last step is not a valid edit: {error}"
    except (ValueError, TooLarge) as error:
        return str(error)
    return None


def _read_proofs(path: str, count: int) -> list[Any]:
    """One proof, or None, for each of `count` scenarios."""
    text = read_text(path)
    lines = [(1, text)] if count == 1 else list(enumerate(text.split("\n"), 1))
    proofs = []
    for number, line in lines:
        try:
            proofs += [parse_json(line)] if line.strip() else []
        except Fault as fault:
            raise BadFile(f"{path}: {fault.describe(line, number)}") from None
    if len(proofs) != count:
        raise BadFile(f"{path}: expected a line for each of {count} scenarios, not {len(proofs)}")
    return proofs
