"""How a caller waits: by blocking its thread, or on its event loop."""
