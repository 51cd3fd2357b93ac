-- Format 3: more kinds of entry, and shared journals whose old entries were trimmed away.

UPDATE onceward.format SET version = 3;

-- Workers look for the unsettled journals of requests, owed items and news several times a second.
-- An index on `unsettled` itself would have to be written for every call. This column never
-- changes in a run's row, nor in a key's or a sum's, so those are still updated in place.
ALTER TABLE onceward.runs ADD COLUMN is_posted boolean
    GENERATED ALWAYS AS (unsettled > 0 AND id < E'\x01\x01\x01\x02') STORED;

CREATE INDEX posted_journals ON onceward.runs (id) WHERE is_posted;
