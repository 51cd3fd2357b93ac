"""What a run is owed, and how entries change that."""
