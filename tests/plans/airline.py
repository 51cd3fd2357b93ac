"""An airline whose tools a test declares as it needs them, and the list of their effects."""

from collections import defaultdict

from onceward import idempotency_key
from tests.sharing.desk import Desk


class Airline(Desk):
    """`faults[name]` holds errors for its next tries. `after[name]` come after the effect."""

    def __init__(self, location, effects=None, **options):
        super().__init__(location, effects, **options)
        self.faults, self.after, self.receipts = defaultdict(list), defaultdict(list), {}

    def do(self, name, thing):
        if self.faults[name] and (fault := self.faults[name].pop(0)):
            if isinstance(fault, BaseException):
                raise fault
            fault()
        if (key := idempotency_key()) not in self.receipts:
            self.effects.append(f"{name} {thing}")
            self.receipts[key] = f"{name} {thing} #{len(self.effects)}"
        if self.after[name]:
            raise self.after[name].pop(0)
        return self.receipts[key]

    def holder(self, name="hold", declare=None, **options):
        def hold(seat: str, cents: int = 100) -> str:
            return self.do(name, seat)

        def release(seat: str, result: str) -> str:
            assert result.startswith(f"{name} {seat} #")
            return self.do("release", seat)

        if undoing := options.pop("undoing", None):
            release = self.proxy.once(release, name=f"release {name}", key="seat", **undoing)
        options = {"key": "seat", "undo": release} | options
        return (declare or self.proxy.once)(hold, name=name, **options)

    def final(self, name="charge", declare=None, **options):
        def charge(trip: str, cents: int = 900) -> str:
            return self.do(name, trip)

        return (declare or self.proxy.once)(charge, name=name, **{"key": "trip"} | options)

    def another(self):
        self._others.append(other := Airline(self.location, self.effects))
        other.receipts = self.receipts
        return other


def fill(plans, hold, seats):
    for plan, seat in zip(plans, seats.split(), strict=True):
        with plan:
            hold(seat)
    return plans


def told(done):
    """The lists that are not empty, each action as its tool and its first value."""
    found = {kind: list(map(named, actions)) for kind, actions in vars(done).items()}
    return {kind: actions for kind, actions in found.items() if actions}


def named(action):
    request = action.request.get("request", action.request)
    return f"{action.tool} {request.get('seat') or request.get('trip')}"
