-- name: greeting
SELECT pg_backend_pid(), current_setting('synchronous_standby_names') <> '';

-- name: begin
BEGIN ISOLATION LEVEL READ COMMITTED;

-- name: settings
-- Whatever the server's defaults: commits are durable, waits are bounded, an idle sender keeps its
-- session and a vanished one loses it, and a plan made while the tables were small still uses keys.
-- The name is set here because PgBouncer would pass one given at login on to other clients.
-- Warnings are wanted because one of them says that a commit did not wait for the standby.
SELECT set_config(name, wanted.value, %(local)s)
FROM (VALUES
    ('synchronous_commit', CASE current_setting('synchronous_commit')
                           WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END),
    ('default_transaction_isolation', 'read committed'),
    ('application_name', coalesce(nullif(current_setting('application_name'), ''), 'onceward')),
    ('client_min_messages', 'warning'),
    ('lock_timeout', %(lock_timeout_ms)s),
    ('idle_in_transaction_session_timeout', %(idle_timeout_ms)s),
    ('transaction_timeout', '0'),
    ('idle_session_timeout', '0'),
    ('tcp_keepalives_idle', '10'),
    ('tcp_keepalives_interval', '5'),
    ('tcp_keepalives_count', '3'),
    ('enable_seqscan', 'off'),
    ('plan_cache_mode', 'force_generic_plan'),
    ('jit', 'off')
) AS wanted (name, value)
WHERE current_setting(name, true) IS NOT NULL;

-- name: schema
SELECT 1 FROM pg_namespace WHERE nspname = 'onceward';

-- name: parts
-- The tables, indexes and functions in the schema.
SELECT part.name::text
FROM (SELECT relname, relnamespace FROM pg_class
      UNION ALL SELECT proname, pronamespace FROM pg_proc) AS part (name, namespace)
WHERE part.namespace = (SELECT oid FROM pg_namespace WHERE nspname = 'onceward');

-- name: version
SELECT max(version) FROM onceward.format;

-- name: lock_set_up
-- Workers that start together make the schema one at a time. The keys spell "once" and "ward".
SELECT pg_advisory_xact_lock(1869505381, 2002874980);

-- name: take_lock
-- Shared, so that a sender never waits for a session of its own that the server has yet to miss.
SELECT pg_advisory_lock_shared(%(key)s::bigint);

-- name: take_lock_for_transaction
-- The same lock, for a sender behind a pooler. It cannot stay behind on a pooled connection.
SELECT pg_advisory_xact_lock_shared(%(key)s::bigint);

-- name: lock_is_free
-- Much cheaper than a look at pg_locks. If it is free, the caller rolls back at once.
SELECT pg_try_advisory_xact_lock(%(key)s::bigint);

-- name: release_lock
SELECT pg_advisory_unlock_shared(%(key)s::bigint);

-- name: holds_lock
-- Both kinds of sender lock look alike here. A standby sees none of its primary's locks.
SELECT pg_is_in_recovery(), EXISTS (
    SELECT FROM pg_locks
    WHERE locktype = 'advisory' AND objsubid = 1 AND mode = 'ShareLock' AND granted
      AND (classid::bigint << 32 | objid::bigint) = %(key)s::bigint
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
);

-- name: ping
-- Worded for whoever finds the session in pg_stat_activity.
SELECT 'this session holds the lock of a live onceward sender';

-- name: wait_for_standby
-- A commit waits for the synchronous standby only if it wrote to the log, and then the standby has
-- all earlier commits too. The weakest row lock is such a write, and changes no row.
SELECT 1 FROM onceward.runs LIMIT 1 FOR KEY SHARE;

-- name: append
SELECT onceward.append(
    %(run)b::text[], %(previous)b::bytea[], %(count)b::integer[],
    %(position)b::bigint[], %(kind)b::text[], %(time_us)b::bigint[], %(authorizes)b::text[],
    %(unsettled)b::bigint[], %(body)b::bytea[], %(payload)b::bytea[], %(hash)b::bytea[]
);

-- name: append_together
SELECT onceward.append_together(
    %(append)b::integer[], %(run)b::text[], %(previous)b::bytea[], %(count)b::integer[],
    %(position)b::bigint[], %(kind)b::text[], %(time_us)b::bigint[], %(authorizes)b::text[],
    %(unsettled)b::bigint[], %(body)b::bytea[], %(payload)b::bytea[], %(hash)b::bytea[]
);

-- name: landed
-- After a lost connection: whether an append is in the journal.
SELECT 1 FROM onceward.entries
WHERE run = %(run)s AND position = %(position)s AND hash = %(hash)s;

-- name: exists
SELECT 1 FROM onceward.runs WHERE id = %(run)s;

-- name: read
SELECT position, kind, time_us, authorizes, unsettled, body,
       CASE WHEN octet_length(payload) <= %(inline)s THEN payload END, hash
FROM onceward.entries
WHERE run = %(run)s AND position >= %(start)s
ORDER BY position
LIMIT %(limit)s;

-- name: payload
SELECT payload FROM onceward.entries WHERE run = %(run)s AND position = %(position)s;

-- name: snapshot
SELECT position, state FROM onceward.snapshots WHERE run = %(run)s;

-- name: save_snapshot
-- Only for an entry that exists, and never in place of a later snapshot.
INSERT INTO onceward.snapshots AS kept (run, position, state)
SELECT id, %(position)s::bigint, %(state)s FROM onceward.runs
WHERE id = %(run)s AND %(position)s::bigint BETWEEN 1 AND length
FOR KEY SHARE
ON CONFLICT (run) DO UPDATE SET position = excluded.position, state = excluded.state
WHERE excluded.position >= kept.position
RETURNING 1;

-- name: runs
SELECT id, length, started_us, updated_us, unsettled, hash
FROM onceward.runs
WHERE id BETWEEN %(low)s AND %(high)s AND unsettled >= %(unsettled)s AND updated_us < %(before)s
ORDER BY id
LIMIT %(limit)s;

-- name: posted
-- The same for unsettled shared journals, which have an index of their own.
SELECT id, length, started_us, updated_us, unsettled, hash
FROM onceward.runs
WHERE is_posted AND id BETWEEN %(low)s AND %(high)s
  AND unsettled >= %(unsettled)s AND updated_us < %(before)s
ORDER BY id
LIMIT %(limit)s;

-- name: delete
-- Only if nothing was appended since the caller looked.
WITH deleted AS (
    DELETE FROM onceward.runs WHERE id = %(run)s AND hash = %(last)s RETURNING id
), emptied AS (
    DELETE FROM onceward.entries WHERE run = %(run)s AND EXISTS (SELECT FROM deleted)
)
SELECT 1 FROM deleted;

-- name: erase
WITH dropped AS (
    DELETE FROM onceward.snapshots WHERE run = %(run)s
), erased AS (
    UPDATE onceward.entries
    SET payload = NULL,
        body = coalesce((%(bodies)b::bytea[])[array_position(%(at)b::bigint[], position)], body)
    WHERE run = %(run)s AND position <= %(through)s
      AND (payload IS NOT NULL OR position = ANY (%(at)b::bigint[]))
)
SELECT 1;

-- name: trim
-- The journal's row is locked, so that no append or deletion comes between these parts.
WITH journal AS (
    SELECT length < %(position)s AS is_short FROM onceward.runs
    WHERE id = %(run)s AND CASE WHEN length < %(position)s THEN hash = %(last)s ELSE EXISTS (
        SELECT FROM onceward.entries
        WHERE run = %(run)s AND position = %(position)s AND hash = %(hash)s
    ) END
    FOR NO KEY UPDATE
), cut AS (
    DELETE FROM onceward.entries
    WHERE run = %(run)s AND position > 1 AND position < %(position)s
      AND EXISTS (SELECT FROM journal)
), replaced AS (
    UPDATE onceward.entries
    SET kind = %(kind)s, time_us = %(time_us)s, authorizes = NULL, unsettled = %(unsettled)s,
        body = %(body)s, payload = NULL
    WHERE run = %(run)s AND position = %(position)s
      AND EXISTS (SELECT FROM journal WHERE NOT is_short)
), added AS (
    INSERT INTO onceward.entries (run, position, kind, time_us, unsettled, hash, body)
    SELECT %(run)s, %(position)s, %(kind)s, %(time_us)s, %(unsettled)s, %(hash)s, %(body)s
    FROM journal WHERE is_short
), lengthened AS (
    UPDATE onceward.runs
    SET length = %(position)s, updated_us = %(time_us)s, unsettled = %(unsettled)s, hash = %(hash)s
    WHERE id = %(run)s AND EXISTS (SELECT FROM journal WHERE is_short)
)
SELECT 1 FROM journal;
