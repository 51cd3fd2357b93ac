-- Format 3: more kinds of entry, and shared journals whose old entries were trimmed away.

UPDATE onceward.format SET version = 3;
