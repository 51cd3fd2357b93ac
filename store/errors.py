"""The root error lives here because the store is the lowest layer that raises."""


class OncewardError(Exception):
    """The root of every error that onceward raises about a call, an edit or a store."""


class StoreError(OncewardError):
    """The store cannot be opened, read or written. The message names the cause."""


class LostCommits(StoreError):
    """The store is whole, but lacks commits that it had when it was last used."""
