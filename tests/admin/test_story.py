"""Whatever an agent does with its branches, the drawing is whole and the audit finds nothing."""

import contextlib
import random

from onceward import Denied, InvalidEdit, Rule, seq
from onceward.admin import reports, standing
from onceward.admin.story import Point, Story
from tests.admin.forgery import writing
from tests.admin.runs import answer


def wander(shop, run_id, seed, steps=30):
    chance = random.Random(seed)
    rules = {"r": Rule(left="a", right="b", then="c")}
    definition = {"workflow": seq("a", "b"), "rules": rules} if seed % 2 else {}
    with shop.proxy.run(run_id, **definition) as run:
        saved = ["start"]
        for _ in range(steps):
            forks = list(run.forks().values())
            at = chance.choice([run, *(arm for fork in forks for arm in (fork.left, fork.right))])
            rule = chance.choice([None, "r"]) if definition else None
            with contextlib.suppress(Denied, InvalidEdit), at:
                match chance.randrange(12):
                    case 0:
                        saved.append(at.checkpoint().name)
                    case 1:
                        at.restore(chance.choice(saved), consent=True)
                    case 2:
                        at.restore_live(chance.choice(saved))
                    case 3:
                        chance.choice([at.fork_choice, at.fork_parallel])(rule)
                    case 4 if forks:
                        run.merge_join(chance.choice(forks), rule)
                    case 5 if forks:
                        side = chance.choice(["left", "right"])
                        run.merge_select(chance.choice(forks), side, rule, consent=True)
                    case _:
                        shop.echo(chance.choice(["a", "b", "c", "mail", "post"]))


def check_drawing(run):
    story = Story(run.run_id)
    for entry in reports.journal(run):
        story.add(entry)
    story.finish()
    points = [(mark, Point(mark.column, lane)) for mark in story.marks for lane in mark.lanes]
    taken = {point for _, point in points}
    assert len(taken) == len(points)
    reached, left = {line.end for line in story.lines}, {line.start for line in story.lines}
    for mark, point in points:
        assert point in left and (point in reached or mark.kind in ("start", "restore_live"))
    for line in story.lines:
        if line.kind != "dropped":
            lane = line.start.lane if line.kind == "merge" else line.end.lane
            between = range(line.start.column + 1, line.end.column)
            assert not taken & {Point(column, lane) for column in between}


def test_random_runs(local):
    for seed in range(16):
        wander(local, f"run-{seed}", seed)
    with writing("agent.db") as store:
        for seed in range(16):
            check_drawing(standing.read(store, f"run-{seed}"))
    assert answer("audit")["findings"] == []
