-- name: settings
-- Sync every commit (on macOS, through the drive's cache), and shrink the log after a large one.
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;
PRAGMA journal_size_limit = 33554432;
PRAGMA temp_store = MEMORY;
PRAGMA cache_size = -512;  -- KiB. A run's record is in memory, so only the indexes' tips are reread.

-- name: longer_log
-- Shared commits rewrite the same pages, which a rarer checkpoint copies once. Lone commits do
-- better with SQLite's short log, since a sync is slower while the log is still growing.
PRAGMA wal_autocheckpoint = 8000;

-- name: header
-- Whose file this is, its format, and how long it should be.
SELECT * FROM pragma_application_id, pragma_user_version, pragma_page_count, pragma_page_size;

-- name: schema
SELECT type || ' ' || name, coalesce(CAST(sql AS TEXT), '') FROM sqlite_master;

-- name: schema_version
PRAGMA schema_version;

-- name: has_entry
-- Either column will do, so that an entry with one of them damaged is not reported as lost.
SELECT 1 FROM entries
WHERE run = :run AND position = :position AND (hash = :hash OR time_us = :time_us);

-- name: used_as_format_1
-- A release that writes format 1 keeps no mark, so one that is older than its work says nothing.
SELECT 1 FROM pragma_user_version
WHERE user_version = 1 AND (SELECT time_us FROM entries ORDER BY rowid DESC LIMIT 1) > :marked_us;

-- name: newest_of_other_runs
SELECT run, position, time_us, hash FROM entries WHERE run != :run ORDER BY rowid DESC LIMIT 1;

-- name: hidden_authorization
-- An entry that the index of authorizations has, and that `read` would not come to.
SELECT position FROM entries AS found INDEXED BY one_authorization_per_action
WHERE run = :run AND authorizes IS NOT NULL
  AND position NOT IN (SELECT position FROM entries WHERE run = :run AND position >= 1)
LIMIT 1;

-- name: append
-- One entry needs none of the temporary table that several do.
INSERT INTO appends
    (run, previous, position, kind, time_us, authorizes, unsettled, body, payload, hash)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?);

-- name: append_many
-- The row is repeated for each further entry. Rows past the limit are padding.
-- Here and below, `+ 0` keeps a recent SQLite from preparing a statement anew for each limit.
INSERT INTO appends
    (run, previous, position, kind, time_us, authorizes, unsettled, body, payload, hash)
SELECT * FROM (VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)) LIMIT ? + 0;

-- name: read
SELECT position, kind, time_us, authorizes, unsettled, body,
       CASE WHEN length(payload) <= :inline THEN payload END, hash
FROM entries
WHERE run = :run AND position >= :start
ORDER BY position
LIMIT :limit + 0;

-- name: payload
SELECT payload FROM entries WHERE run = :run AND position = :position;

-- name: snapshot
SELECT position, state FROM snapshots WHERE run = :run;

-- name: save_snapshot
-- Only for an entry that exists, and never in place of a later snapshot.
INSERT INTO snapshots (run, position, state)
SELECT run, position, :state FROM entries WHERE run = :run AND position = :position
ON CONFLICT (run) DO UPDATE SET position = excluded.position, state = excluded.state
WHERE excluded.position >= snapshots.position;

-- name: runs
-- Each run's first entry beside its last. Hopping along the index gives the ids in order, stops at
-- the limit, and also finds a damaged run that has lost its first entry.
-- A hop in a damaged index may go backwards, and so round for ever. It ends the list with a row
-- that has no id.
WITH RECURSIVE ids (run, previous) AS (
    SELECT min(run), '' FROM entries WHERE run >= :low
    UNION ALL
    SELECT (SELECT min(run) FROM entries WHERE run > ids.run), ids.run
    FROM ids WHERE ids.run <= :high AND ids.run > ids.previous
)
SELECT CASE WHEN ids.run > ids.previous AND latest.rowid IS NOT NULL THEN ids.run END,
       latest.position,
       (SELECT time_us FROM entries WHERE run = ids.run ORDER BY position LIMIT 1),
       latest.time_us, latest.unsettled, latest.hash
FROM ids
LEFT JOIN entries AS latest ON latest.rowid = (
    SELECT rowid FROM entries WHERE run = ids.run ORDER BY position DESC LIMIT 1
)
WHERE ids.run <= :high AND (
    ids.run <= ids.previous OR latest.rowid IS NULL
    OR latest.unsettled >= :unsettled AND latest.time_us < :before
)
LIMIT :limit + 0;

-- name: delete
-- Only if nothing was appended since the caller looked.
DELETE FROM entries
WHERE run = :run
  AND :last = (SELECT hash FROM entries WHERE run = :run ORDER BY position DESC LIMIT 1);

-- name: fits_summary
-- The journal has the entry that a summary replaces, or ends before it where the caller expects.
SELECT 1 FROM entries
WHERE run = :run
  AND position = min(:position, (SELECT max(position) FROM entries WHERE run = :run))
  AND hash = CASE position WHEN :position THEN :hash ELSE :last END;

-- name: cut_before_summary
DELETE FROM entries WHERE run = :run AND position > 1 AND position < :position;

-- name: put_summary
INSERT INTO entries (run, position, kind, time_us, unsettled, hash, body)
VALUES (:run, :position, :kind, :time_us, :unsettled, :hash, :body)
ON CONFLICT (run, position) DO UPDATE
SET kind = :kind, time_us = :time_us, authorizes = NULL, unsettled = :unsettled, body = :body,
    payload = NULL;

-- name: erase_payloads
UPDATE entries SET payload = NULL
WHERE run = :run AND position <= :through AND payload IS NOT NULL;

-- name: replace_body
UPDATE entries SET body = ? WHERE run = ? AND position = ?;

-- name: erase_snapshot
DELETE FROM snapshots WHERE run = :run;

-- name: empty_log
-- Move the log into the file and cut it to nothing. The first column is 1 if that had to wait.
PRAGMA wal_checkpoint(TRUNCATE);

-- name: last_row
SELECT rowid, hash FROM entries ORDER BY rowid DESC LIMIT 1;

-- name: is_row
SELECT 1 FROM entries WHERE rowid = ? AND hash = ?;

-- name: runs_since_row
-- The journals in a range that have been unsettled since a row. It reads only the later rows.
SELECT DISTINCT run FROM entries NOT INDEXED
WHERE rowid > ? AND unsettled > 0 AND run BETWEEN ? AND ?;
