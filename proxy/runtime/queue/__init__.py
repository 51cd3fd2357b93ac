"""Finding what is owed, carrying it out, and telling the host how it ended."""
