-- Format 3: more kinds of entry, and shared journals whose old entries were trimmed away.

PRAGMA user_version = 3;

-- A trim leaves a gap after a journal's first entry. A writer that has seen only that entry must
-- not append into the gap.
DROP TRIGGER append;

CREATE TRIGGER append INSTEAD OF INSERT ON appends
BEGIN
    SELECT RAISE(ABORT, 'the entry does not follow the one before it')
    WHERE new.previous IS NOT CASE new.position
        WHEN 1 THEN zeroblob(32)
        WHEN 2 THEN (
            SELECT CASE position WHEN 1 THEN hash END FROM entries WHERE run = new.run
            ORDER BY position DESC LIMIT 1
        )
        ELSE (SELECT hash FROM entries WHERE run = new.run AND position = new.position - 1)
    END;

    INSERT INTO entries (run, position, kind, time_us, authorizes, unsettled, hash, body, payload)
    VALUES (new.run, new.position, new.kind, new.time_us, new.authorizes, new.unsettled, new.hash,
            new.body, new.payload);
END;
