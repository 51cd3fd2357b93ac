"""Checks the two outputs of `literal.py`: its proof of a rejection, and its automaton."""

from __future__ import annotations

from typing import Any

from onceward.checker.executions import Executions, Word, completions
from onceward.checker.question import Question
from onceward.checker.untrusted import fields, items, number, require, rows, same
from onceward.errors import TooLarge


def check_ordered(question: Question, executions: Any, rounds: Any) -> None:
    """Check a proof that removes, round by round, every execution that the policy allows.

    An execution may be removed if, after some prefix of it, a result that is still possible has no
    execution left that completes it. No safe set of executions can hold such a one. So if nothing
    is left at the end, there is no safe set.
    """
    try:
        listing = Executions(question)
        family = candidates = listing.candidates
        listed = same(executions, [[result, list(word)] for result, word in candidates])
        require(listed, "the executions are not the ones that the policy allows")
        columns = range(len(candidates)), range(len(listing.calls) + 1), range(len(listing.results))
        for at, entries in enumerate(items(rounds)):
            extended, gone = completions(family), set()
            for execution, length, result in rows(entries, *columns):
                word = candidates[execution][1]
                stranded = result not in extended.get(word[:length], ())
                holds = length <= len(word) and result in listing.compatible(word[:length])
                require(stranded and holds, f"round {at}: execution {execution} strands nothing")
                gone.add(candidates[execution])
            whole = gone and gone == listing.removed(family).keys()
            require(whole, f"round {at} is not one round of pruning")
            family = [execution for execution in family if execution not in gone]
    except TooLarge as error:
        raise ValueError(f"an ordered proof cannot be checked, as {error}") from None
    require(not family, "some executions are never removed")


def verify_automaton(question: Question, automaton: Any) -> None:
    """Raise `ValueError` unless this is the question's automaton, as `literal.automaton` lays out.

    Raises `TooLarge` if the question is too large to list.
    """
    listing = Executions(question)
    words = {word for _, word in listing.fixed_point()[0]}
    size, complete, moves = fields(automaton, "states", "complete", "moves")
    states = range(number(size, range(len(items(moves)) + 2)))
    marked = [number(state, states) for state in items(complete)]
    require(marked == sorted(set(marked)), "the complete states are repeated or out of order")
    table: list[dict[int, tuple[Any, int]]] = [{} for _ in states]
    last, found = (-1, -1), min(size, 1)
    for move in moves:
        require(len(items(move)) == 4, "expected moves of four items")
        source = number(move[0], range(found))
        place, target = number(move[1], range(len(listing.calls))), number(move[3], states)
        require(last < (source, place) and target <= found, "the moves are not in canonical order")
        last, found = (source, place), max(found, target + 1)
        table[source][place] = (move[2], target)
    require(found == size, "a state cannot be reached")

    # Run every safe execution. If that uses each move and mark from each prefix that reaches it,
    # the automaton has these executions and no others.
    reached: dict[Word, int] = {}
    following: dict[Word, set[int]] = {}
    for word in words:
        require(states, "a safe execution is missing")
        state = reached[()] = 0
        for length, fresh in enumerate(listing.resolve(word)):
            following.setdefault(word[:length], set()).add(word[length])
            mode, state = table[state].get(word[length], (None, 0))
            require(same(mode, "new" if fresh else "reuse"), "a safe execution is missing")
            reached[word[: length + 1]] = state
    require(len(set(reached.values())) == size, "a state lies on no safe execution")
    for prefix, state in reached.items():
        exact = table[state].keys() == following.get(prefix, set())
        require(exact and (state in marked) == (prefix in words), "an execution is not safe")

    # The automaton has no cycle, so if two states were equivalent, some two would have equal rows.
    distinct = {(state in marked, *table[state].items()) for state in states}
    require(len(distinct) == size, "the automaton is not minimal")
