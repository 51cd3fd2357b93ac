"""Whether a call gets past shared keys, limits and approvals."""
