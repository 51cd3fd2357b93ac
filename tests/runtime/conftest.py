from tests.api.conftest import ashop, gate, shop, stored

__all__ = ["ashop", "gate", "shop", "stored"]
