from tests.admin.fixtures import local, shop

__all__ = ["local", "shop"]
