"""Who is calling, and which actions that caller has seen."""
