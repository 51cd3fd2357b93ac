"""Settings: the gateway's own file, and those of the clients that `init` reads.

Nothing here imports the MCP SDK, so that a bad file is reported quickly.
"""

from onceward.adapters.mcp.config.loading import Config, by_hints, load, without_file

__all__ = ["Config", "by_hints", "load", "without_file"]
