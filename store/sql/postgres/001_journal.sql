-- Format 1: the journals and their snapshots.

CREATE TABLE onceward.format (version integer NOT NULL);
INSERT INTO onceward.format VALUES (1);

-- Where each run ends. Its row is the lock that orders the run's writers.
CREATE TABLE onceward.runs (
    id         text COLLATE "C" PRIMARY KEY,
    length     bigint NOT NULL,
    started_us bigint NOT NULL,
    updated_us bigint NOT NULL,
    unsettled  bigint NOT NULL,
    hash       bytea  NOT NULL
) WITH (fillfactor = 70);

CREATE TABLE onceward.entries (
    run        text COLLATE "C" NOT NULL,
    position   bigint NOT NULL,
    kind       text   NOT NULL,
    time_us    bigint NOT NULL,
    authorizes text COLLATE "C",
    unsettled  bigint NOT NULL,
    hash       bytea  NOT NULL,
    body       bytea  NOT NULL,
    payload    bytea,
    CONSTRAINT one_entry_per_position PRIMARY KEY (run, position)
);

CREATE UNIQUE INDEX one_authorization_per_action ON onceward.entries (run, authorizes)
WHERE authorizes IS NOT NULL;

CREATE TABLE onceward.snapshots (
    run      text COLLATE "C" PRIMARY KEY REFERENCES onceward.runs ON DELETE CASCADE,
    position bigint NOT NULL,
    state    bytea  NOT NULL
);

-- A shared commit in one round trip. The first three arrays have an element for each append, and
-- the others one for each entry. The result says which appends were written.
CREATE FUNCTION onceward.append(
    ids text[], previous bytea[], counts integer[],
    positions bigint[], kinds text[], times bigint[], actions text[], open_counts bigint[],
    bodies bytea[], payloads bytea[], hashes bytea[]
) RETURNS boolean[] LANGUAGE plpgsql AS $$
DECLARE
    landed  boolean[] := '{}';
    run_of  text[] := '{}';  -- for each entry, its run if it is to be written
    opening integer;
    closing integer := 0;
BEGIN
    -- Set here too, since a pooler may hand over a session with other settings.
    IF current_setting('synchronous_commit') NOT IN ('on', 'remote_apply') THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;

    FOR n IN 1 .. cardinality(ids) LOOP
        opening := closing + 1;
        closing := closing + counts[n];
        IF positions[opening] = 1 THEN
            INSERT INTO onceward.runs
            SELECT ids[n], positions[closing], times[opening], times[closing],
                   open_counts[closing], hashes[closing]
            WHERE previous[n] = decode(repeat('00', 32), 'hex')
            ON CONFLICT DO NOTHING;
        ELSE
            UPDATE onceward.runs
            SET length = positions[closing], updated_us = times[closing],
                unsettled = open_counts[closing], hash = hashes[closing]
            WHERE id = ids[n] AND length = positions[opening] - 1 AND hash = previous[n];
        END IF;
        landed[n] := FOUND;
        FOR entry IN opening .. closing LOOP
            run_of[entry] := CASE WHEN landed[n] THEN ids[n] END;
        END LOOP;
    END LOOP;

    INSERT INTO onceward.entries
        (run, position, kind, time_us, authorizes, unsettled, hash, body, payload)
    SELECT run_of[e], positions[e], kinds[e], times[e], actions[e], open_counts[e], hashes[e],
           bodies[e], payloads[e]
    FROM generate_series(1, closing) AS e
    WHERE run_of[e] IS NOT NULL;

    RETURN landed;
END
$$;
