from onceward.adapters.mcp.cli import main

main(prog_name="onceward-mcp")
