"""A support desk with tools that a test declares as it needs them, and a list of their effects."""

import json

from click.testing import CliRunner

from onceward import Proxy, idempotency_key
from onceward.cli import main


class Desk:
    """One worker. `desk.script` holds errors for the next bodies to raise, or steps to run."""

    def __init__(self, location, effects=None, **options):
        self.location = location
        self.proxy = Proxy(location, **options)
        self.effects = [] if effects is None else effects
        self.keys = []
        self.script = []
        self._others = []

    def tool(self, name="refund", **options):
        def body(order, cents=100, customer="ann"):
            self.keys.append(idempotency_key())
            step = self.script.pop(0) if self.script else None
            if isinstance(step, BaseException):
                raise step
            if step:
                step()
            self.effects.append((name, order, cents))
            return f"{name} {order} #{len(self.effects)}"

        return self.proxy.tool(body, name=name, **{"key": "order"} | options)

    def call(self, run, tool, *args, policy=None, scope=None, **kwargs):
        with self.proxy.run(run, policy=policy, scope=scope):
            return tool(*args, **kwargs)

    def another(self):
        """A second worker on the same store, which shares nothing else but the world."""
        self._others.append(Desk(self.location, self.effects))
        return self._others[-1]

    def command(self, name, *arguments, code=0, location=None):
        words = [name, "-s", location or self.location, *map(str, arguments)]
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    def json(self, name, *arguments, **options):
        return json.loads(self.command(name, *arguments, "--json", **options).stdout)

    def close(self):
        for each in self._others:
            each.close()
        self.proxy.close()
