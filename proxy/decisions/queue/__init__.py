"""Whether an owed item may be sent, and who gets what a worker has sent."""
