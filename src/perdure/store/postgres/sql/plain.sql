-- The commonest writes, many in one statement. Each is a list, which begins with where its hash and
-- its chunk are in `_bytes`: at, hash's length, chunk's length, owner, epoch, length, size, hlc and
-- status. If any one cannot be applied, none is.

-- Then come key, kind, route and the time of creation. Gives the new rows.
CREATE FUNCTION create_plainly(_writes jsonb, _bytes bytea) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    _rows jsonb;
BEGIN
    WITH given AS MATERIALIZED (
        SELECT nextval('streams_id_seq') AS id, it, (it -> 0)::integer AS at,
               (it -> 1)::integer AS hash_size
        FROM jsonb_array_elements(_writes) AS it
        WHERE (SELECT true FROM nodes WHERE id = it ->> 3)
          AND (SELECT true FROM streams WHERE same(key, it ->> 9) LIMIT 1) IS NULL
    ), made AS (
        INSERT INTO streams
            (id, hash, owner, epoch, length, size, hlc, status, key, kind, route, created_at,
             generation)
        OVERRIDING SYSTEM VALUE
        SELECT id, substr(_bytes, at, hash_size), it ->> 3, (it -> 4)::bigint, (it -> 5)::bigint,
               (it -> 6)::bigint, (it -> 7)::bigint, it ->> 8, it ->> 9, it ->> 10, it ->> 11,
               (it -> 12)::bigint, 0
        FROM given
    ), added AS (
        INSERT INTO chunks
        SELECT id, 0, substr(_bytes, at + hash_size, (it -> 2)::integer) FROM given
    )
    SELECT jsonb_agg(id) INTO _rows FROM given;
    IF jsonb_array_length(_rows) IS DISTINCT FROM jsonb_array_length(_writes) THEN
        RAISE 'A plain write was refused.' USING ERRCODE = 'PD003';
    END IF;
    RETURN _rows;
END $$;

-- Then come the row and its length before. One that ends its stream goes on with whether it yields
-- to urgent mail, and may have the topic and the text of a last broadcast.
CREATE FUNCTION move_plainly(_writes jsonb, _bytes bytea) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _count integer := 0;
    _ended record;
    _highest bigint;
    _topic text;
    _is_heard boolean;
BEGIN
    FOR _ended IN
        WITH moved AS (
            UPDATE streams
            SET hash = substr(_bytes, (it -> 0)::integer, (it -> 1)::integer),
                length = (it -> 5)::bigint, size = (it -> 6)::bigint, hlc = (it -> 7)::bigint,
                status = it ->> 8, closed = closed OR ends, queued = queued AND NOT ends,
                owner = CASE WHEN NOT ends THEN owner END,
                wake_at = CASE WHEN NOT ends THEN wake_at END,
                hold_kind = CASE WHEN NOT ends THEN hold_kind END,
                hold_reason = CASE WHEN NOT ends THEN hold_reason END
            FROM (SELECT it, it -> 11 IS NOT NULL FROM jsonb_array_elements(_writes) AS it)
                AS given (it, ends)
            WHERE id = (it -> 9)::bigint AND owner IS NOT DISTINCT FROM it ->> 3
              AND epoch = (it -> 4)::bigint AND length = (it -> 10)::bigint
            RETURNING id, key, hlc, it, ends
        ), added AS (
            INSERT INTO chunks
            SELECT id, (it -> 10)::bigint,
                   substr(_bytes, (it -> 0)::integer + (it -> 1)::integer, (it -> 2)::integer)
            FROM moved
        )
        SELECT id, key, hlc, it, 1 AS count,
               (SELECT bool_or(NOT served) FROM subscriptions WHERE same(key, moved.key)) AS listens,
               (SELECT true FROM queued WHERE stream = id)
                   OR (SELECT true FROM inbox WHERE same(recipient, moved.key) LIMIT 1)
                   AS leaves_things
        FROM moved WHERE ends
        UNION ALL
        SELECT NULL, NULL, NULL, NULL, count(*), NULL, NULL FROM moved WHERE NOT ends
    LOOP
        _count := _count + _ended.count;
        CONTINUE WHEN _ended.id IS NULL;
        _highest := greatest(_highest, _ended.hlc);
        -- All are closed by now, so what an earlier one gave it would count as late.
        EXIT WHEN _ended.listens;
        IF _ended.leaves_things OR _ended.listens IS NOT NULL THEN
            EXIT WHEN (_ended.it -> 11)::boolean
                AND EXISTS (SELECT FROM inbox WHERE same(recipient, _ended.key) AND urgent);
            PERFORM clear_up(_ended.id, _ended.key, _ended.hlc);
        END IF;
        IF _ended.it ->> 12 IS DISTINCT FROM _topic THEN
            _topic := _ended.it ->> 12;
            _is_heard := is_heard(_topic);
        END IF;
        IF _is_heard AND _topic IS NOT NULL THEN
            PERFORM publish((_ended.it ->> 13)::jsonb);
        END IF;
    END LOOP;
    IF _count != jsonb_array_length(_writes) OR _ended.id IS NOT NULL THEN
        RAISE 'A plain write was refused.' USING ERRCODE = 'PD003';
    ELSIF _highest IS NOT NULL THEN
        PERFORM saw(_highest), hint('news');
    END IF;
END $$;
