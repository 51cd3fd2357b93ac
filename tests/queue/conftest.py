from tests.sharing.conftest import clock, desk, stored  # noqa: F401
