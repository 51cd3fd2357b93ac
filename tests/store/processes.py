"""Other processes for the tests of the stores."""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import textwrap
import traceback
from pathlib import Path

FORK = multiprocessing.get_context("fork")
NOBODY = 65534

_PRELUDE = """
import sys
from onceward.store import open_store
from tests.store.journals import Journal
store = open_store(sys.argv[1])
"""


class Child:
    """Runs `function` in a forked process, which is killed when the `with` block ends."""

    def __init__(self, function, *arguments):
        self._answers, theirs = FORK.Pipe(duplex=False)

        def main():
            try:
                theirs.send((True, function(*arguments)))
            except BaseException:
                theirs.send((False, traceback.format_exc()))

        self.process = FORK.Process(target=main)
        self.process.start()
        theirs.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.join()
        self._answers.close()

    def result(self):
        assert self._answers.poll(60), "the child hangs"
        succeeded, answer = self._answers.recv()
        assert succeeded, answer
        return answer


def in_child(function, *arguments):
    with Child(function, *arguments) as child:
        return child.result()


def together(count, function):
    """The results of `function(n)` in `count` processes that start at the same moment."""
    barrier = FORK.Barrier(count)

    def main(n):
        barrier.wait()
        return function(n)

    with contextlib.ExitStack() as stack:
        children = [stack.enter_context(Child(main, n)) for n in range(count)]
        return [child.result() for child in children]


def drop_privileges(*own):
    """Stop being root, whom no permission binds, keeping the files in `own`."""
    if os.geteuid() == 0:
        for file in own:
            os.chown(file, NOBODY, NOBODY)
        os.setgid(NOBODY)
        os.setuid(NOBODY)


@contextlib.contextmanager
def script(location, source):
    """A fresh interpreter that runs `source` with `store` and `Journal` at hand."""
    with subprocess.Popen(
        [sys.executable, "-c", _PRELUDE + textwrap.dedent(source), str(location)],
        cwd=Path(__file__).parents[2],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()
