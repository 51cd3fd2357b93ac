"""What an agent runs at each event: `python -EPS start.py AGENT --state=FOLDER ...`.

It is run by its path, since importing the package `onceward` takes many times as long as starting
Python. `-S` leaves even `site` for the events that need a library.
"""

import os
import sys


def _defer_package() -> None:
    """Let onceward's modules be imported, and run its `__init__` only once a name is asked for."""
    package = sys.modules["onceward"] = type(sys)("onceward")
    package.__path__ = [os.path.dirname(os.path.dirname(os.path.dirname(__file__)))]

    def load(name: str) -> object:
        if name[0] == "_" or os.path.exists(os.path.join(package.__path__[0], name)):
            raise AttributeError(name)  # The import system is looking for a subpackage.
        import importlib

        del vars(package)["__getattr__"]
        return getattr(importlib.reload(package), name)

    vars(package)["__getattr__"] = load


if __name__ == "__main__":
    _defer_package()
    from onceward.adapters.hooks import gate

    gate.main(sys.argv[1:])
