"""The classes that users hold: `Proxy`, and the sync and async handles on a run."""
