"""What the record holds about callers: conversations, and the clients of a gateway."""
