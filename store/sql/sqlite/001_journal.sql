-- Format 1: the journals and their snapshots.

-- A shared commit writes an index page or two for each of its runs, so small pages keep it short.
PRAGMA page_size = 2048;
PRAGMA application_id = 1869505381;  -- "once"
PRAGMA user_version = 1;

-- Rows lie in the order of their commits, so a shared commit fills few pages. The payload comes
-- last, so that reading the other columns never walks through a large one.
CREATE TABLE entries (
    run        TEXT    NOT NULL,
    position   INTEGER NOT NULL,
    kind       TEXT    NOT NULL,
    time_us    INTEGER NOT NULL,
    authorizes TEXT,
    unsettled  INTEGER NOT NULL,
    hash       BLOB    NOT NULL,
    body       BLOB    NOT NULL,
    payload    BLOB
);

CREATE UNIQUE INDEX one_entry_per_position ON entries (run, position);

CREATE UNIQUE INDEX one_authorization_per_action ON entries (run, authorizes)
WHERE authorizes IS NOT NULL;

CREATE TABLE snapshots (
    run      TEXT    NOT NULL PRIMARY KEY,
    position INTEGER NOT NULL,
    state    BLOB    NOT NULL
);

CREATE TRIGGER delete_snapshot AFTER DELETE ON entries WHEN old.position = 1
BEGIN
    DELETE FROM snapshots WHERE run = old.run;
END;

-- Entries are inserted through this view, each with the hash of the entry that it follows. That
-- lets one statement check and write a whole commit.
CREATE VIEW appends AS
SELECT run, NULL AS previous, position, kind, time_us, authorizes, unsettled, body, payload, hash
FROM entries
WHERE 0;

CREATE TRIGGER append INSTEAD OF INSERT ON appends
BEGIN
    SELECT RAISE(ABORT, 'the entry does not follow the one before it')
    WHERE new.previous IS NOT CASE new.position
        WHEN 1 THEN zeroblob(32)
        ELSE (SELECT hash FROM entries WHERE run = new.run AND position = new.position - 1)
    END;

    INSERT INTO entries (run, position, kind, time_us, authorizes, unsettled, hash, body, payload)
    VALUES (new.run, new.position, new.kind, new.time_us, new.authorizes, new.unsettled, new.hash,
            new.body, new.payload);
END;
