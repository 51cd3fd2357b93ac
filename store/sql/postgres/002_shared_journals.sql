-- Format 2: more kinds of entry, journals that several runs share, and payloads that were erased.

UPDATE onceward.format SET version = 2;

-- Like `append`, for a commit in which some appends write to several journals, all or none. The
-- first four arrays have an element for each part, and `appends` numbers the append that the part
-- belongs to. The result has an element for each append.
CREATE FUNCTION onceward.append_together(
    appends integer[], ids text[], previous bytea[], counts integer[],
    positions bigint[], kinds text[], times bigint[], actions text[], open_counts bigint[],
    bodies bytea[], payloads bytea[], hashes bytea[]
) RETURNS boolean[] LANGUAGE plpgsql AS $$
DECLARE
    landed  boolean[] := '{}';
    run_of  text[] := '{}';  -- for each entry, its journal if it is to be written
    opening integer;
    closing integer := 0;
    ahead   integer;
    fits    boolean;
BEGIN
    IF current_setting('synchronous_commit') NOT IN ('on', 'remote_apply') THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;

    -- Lock every journal first, in the order that `append` also uses, so that writers cannot
    -- deadlock. A journal that does not exist yet gets an empty row to lock.
    INSERT INTO onceward.runs
    SELECT wanted.id, 0, 0, 0, 0, decode(repeat('00', 32), 'hex')
    FROM (SELECT DISTINCT unnest(ids) COLLATE "C") AS wanted (id)
    ORDER BY wanted.id
    ON CONFLICT (id) DO UPDATE SET length = 0 WHERE false;

    FOR n IN 1 .. cardinality(ids) LOOP
        opening := closing + 1;
        closing := closing + counts[n];
        -- At an append's first part, look whether all of its parts fit.
        IF n = 1 OR appends[n] <> appends[n - 1] THEN
            ahead := opening;
            FOR part IN n .. cardinality(ids) LOOP
                EXIT WHEN appends[part] <> appends[n];
                SELECT length = positions[ahead] - 1 AND hash = previous[part] INTO fits
                FROM onceward.runs WHERE id = ids[part];
                EXIT WHEN fits IS NOT TRUE;
                ahead := ahead + counts[part];
            END LOOP;
            landed := landed || (fits IS TRUE);
        END IF;
        IF fits THEN
            UPDATE onceward.runs
            SET started_us = CASE length WHEN 0 THEN times[opening] ELSE started_us END,
                length = positions[closing], updated_us = times[closing],
                unsettled = open_counts[closing], hash = hashes[closing]
            WHERE id = ids[n];
        END IF;
        FOR entry IN opening .. closing LOOP
            run_of[entry] := CASE WHEN fits THEN ids[n] END;
        END LOOP;
    END LOOP;

    IF false = ANY (landed) THEN
        DELETE FROM onceward.runs WHERE id = ANY (ids) AND length = 0;
    END IF;

    INSERT INTO onceward.entries
        (run, position, kind, time_us, authorizes, unsettled, hash, body, payload)
    SELECT run_of[e], positions[e], kinds[e], times[e], actions[e], open_counts[e], hashes[e],
           bodies[e], payloads[e]
    FROM generate_series(1, closing) AS e
    WHERE run_of[e] IS NOT NULL;

    RETURN landed;
END
$$;
