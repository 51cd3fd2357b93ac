"""`onceward-mcp`: a gateway that makes the tools of any MCP server run once.

The command and its TOML file are the interface. Nothing in this package is meant to be imported.
"""
