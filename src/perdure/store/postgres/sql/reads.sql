-- Each query. Those named `read_` look rows up by an index. Those named `survey_` may pass over
-- many, and are planned anew each time.

CREATE FUNCTION read_floor() RETURNS bigint STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN greatest(
        0, (SELECT max(floor) FROM clock), (SELECT max(hlc) FROM streams WHERE owner IS NOT NULL)
    );
END $$;

CREATE FUNCTION read_flagged(_node text) RETURNS SETOF streams STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY SELECT * FROM streams WHERE owner = _node AND wake_at IS NOT NULL
    ORDER BY wake_at, id;
END $$;

CREATE FUNCTION read_outlook(
    _node text, _routes text[], _gates jsonb, _now bigint,
    OUT next_wake bigint, OUT suspects boolean, OUT lapsed text[], OUT peers bigint
) STABLE LANGUAGE plpgsql AS $$
DECLARE
    _allowed text[] := _routes;
    _waiting text[];
    _gate jsonb;
    _plan record;
BEGIN
    IF random() < 0.002 THEN
        PERFORM plan_anew();
    END IF;
    IF _gates @? '$[*] ? (@.worker_concurrency != null)' THEN
        _allowed := ARRAY(SELECT unnest(routes) FROM budgets(_node, _routes, _gates, 1));
    END IF;
    SELECT min(least(
               CASE WHEN served = ANY (_allowed) THEN (
                   SELECT min(wake_at) FROM streams
                   WHERE same(route, served) AND owner IS NULL
                     AND wake_at BETWEEN :ORPHANED AND :END_OF_TIME
               ) END,
               (SELECT :READY FROM streams
                WHERE same(route, served) AND owner IS NULL AND wake_at = :WITHDRAWN LIMIT 1),
               (SELECT min(not_before) FROM queued WHERE state = 'delayed' AND same(route, served)),
               (SELECT min(rests_until) FROM lanes WHERE same(route, served) AND rests_until > 0)
           )),
           coalesce(bool_or(served = ANY (_allowed) AND (
               SELECT true FROM streams
               WHERE same(route, served) AND owner IS NULL AND wake_at = :SUSPECT LIMIT 1
           )), false),
           array_agg(served) FILTER (WHERE (
               SELECT true FROM lanes WHERE same(route, served) AND rests_until = 0 LIMIT 1
           ))
    INTO next_wake, suspects, _waiting
    FROM unnest(_routes) AS served;
    FOR _index IN 0..jsonb_array_length(_gates) - 1 LOOP
        _gate := _gates -> _index;
        IF _gate -> 'routes' ?| _waiting THEN
            _plan := plan(_gate, _node, _now, 1);
            -- A claim also puts throttled lanes to rest, so that no survey has to walk them again.
            next_wake := least(next_wake, CASE
                WHEN cardinality(_plan.picks) > 0 THEN :READY
                WHEN (SELECT count(*) FROM jsonb_object_keys(_plan.throttled)) > 16 THEN :READY
                ELSE _plan.retry_at
            END);
        END IF;
    END LOOP;
    SELECT coalesce(array_agg(id) FILTER (WHERE expires_at < lease_now()), '{}'), count(*)
    INTO lapsed, peers FROM nodes WHERE id != _node;
END $$;

CREATE FUNCTION read_latest(_keys text[]) RETURNS SETOF streams STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY SELECT newest.* FROM unnest(_keys) AS wanted, LATERAL (
        SELECT * FROM streams WHERE same(key, wanted) ORDER BY generation DESC LIMIT 1
    ) AS newest;
END $$;

CREATE FUNCTION read_generation(_key text, _number bigint)
RETURNS SETOF streams STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY SELECT * FROM streams WHERE same(key, _key) AND generation = _number;
END $$;

CREATE FUNCTION read_stream(_row bigint) RETURNS SETOF streams STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY SELECT * FROM streams WHERE id = _row;
END $$;

-- Like each bounded run here, it ends with a row of nulls if there is more.
CREATE FUNCTION read_chunks(_row bigint, _after bigint)
RETURNS TABLE (sequence bigint, body bytea) STABLE LANGUAGE plpgsql AS $$
DECLARE
    _size bigint := 0;
BEGIN
    FOR sequence, body IN
        SELECT c.sequence, c.body FROM chunks AS c
        WHERE stream = _row AND c.sequence > _after ORDER BY c.sequence
    LOOP
        IF _size >= :PAGE_BYTES THEN
            RETURN QUERY SELECT NULL::bigint, NULL::bytea;
            RETURN;
        END IF;
        _size := _size + octet_length(body);
        RETURN NEXT;
    END LOOP;
END $$;

CREATE FUNCTION read_chunk(_row bigint, _sequence bigint)
RETURNS SETOF chunks STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY SELECT * FROM chunks WHERE stream = _row AND sequence <= _sequence
    ORDER BY sequence DESC LIMIT 1;
END $$;

CREATE FUNCTION read_inbox(_key text, _limit integer)
RETURNS SETOF inbox STABLE LANGUAGE plpgsql AS $$
DECLARE
    _size bigint := 0;
    _message inbox;
BEGIN
    FOR _message IN
        SELECT * FROM inbox WHERE same(recipient, _key) AND position != 0 ORDER BY position
    LOOP
        IF _size >= :PAGE_BYTES OR _limit = 0 THEN
            RETURN NEXT NULL::inbox;
            RETURN;
        END IF;
        _size := _size + octet_length(_message.body);
        _limit := _limit - 1;
        RETURN NEXT _message;
    END LOOP;
END $$;

CREATE FUNCTION read_notes(_key text, _topic text, _name text, _start bigint)
RETURNS SETOF notes STABLE LANGUAGE plpgsql AS $$
DECLARE
    _size bigint := 0;
    _note notes;
BEGIN
    IF _name IS NULL THEN
        RETURN QUERY SELECT * FROM notes WHERE same(key, _key) AND topic = _topic
        ORDER BY name COLLATE "C", position;
        RETURN;
    END IF;
    FOR _note IN
        SELECT * FROM notes
        WHERE same(key, _key) AND topic = _topic AND same(name, _name) AND position >= _start
        ORDER BY position LIMIT :PAGE_NOTES
    LOOP
        RETURN NEXT _note;
        _size := _size + octet_length(_note.value);
        EXIT WHEN _size >= :PAGE_BYTES;
    END LOOP;
END $$;

-- Numbers are not drawn in the order of commits, so the mark is the oldest transaction that has
-- not ended. A key may be reported twice, and is never missed.
CREATE FUNCTION read_news(_mark bigint, OUT keys text[], OUT mark bigint)
STABLE LANGUAGE plpgsql AS $$
BEGIN
    mark := pg_snapshot_xmin(pg_current_snapshot())::text;
    keys := ARRAY(
        SELECT key FROM notes
        WHERE topic != 'receipt' AND written >= _mark::text::xid8
          AND written < pg_snapshot_xmax(pg_current_snapshot())
        LIMIT :MOST_NEWS + 1
    );
    IF _mark IS NULL OR _mark > mark OR cardinality(keys) > :MOST_NEWS THEN
        keys := NULL;
    END IF;
END $$;

CREATE FUNCTION read_dead_letters(_after bigint, _letter text)
RETURNS SETOF dead_letters STABLE LANGUAGE plpgsql AS $$
DECLARE
    _size bigint := 0;
    _it dead_letters;
BEGIN
    IF _letter IS NOT NULL THEN
        RETURN QUERY SELECT * FROM dead_letters WHERE letter = _letter;
        RETURN;
    END IF;
    FOR _it IN SELECT * FROM dead_letters WHERE id > _after ORDER BY id LIMIT :PAGE_NOTES LOOP
        RETURN NEXT _it;
        _size := _size + octet_length(_it.body);
        EXIT WHEN _size >= :PAGE_BYTES;
    END LOOP;
END $$;

-- Each field of the selection that is set narrows it.
CREATE FUNCTION survey_streams(_wanted jsonb, _after bigint, _limit integer)
RETURNS SETOF streams STABLE LANGUAGE plpgsql AS $$
DECLARE
    _kind text := _wanted ->> 'kind';
    _held_too boolean := _wanted -> 'held_too';
    _current boolean := _wanted -> 'current';
    _unfinished boolean := _wanted -> 'unfinished';
    _statuses text[] := texts(_wanted -> 'statuses');
    _name text := _wanted ->> 'name';
    _route text := _wanted ->> 'route';
    _from bigint := _wanted ->> 'created_from';
    _before bigint := _wanted ->> 'created_before';
    _closed_before bigint := _wanted ->> 'closed_before';
    _labels jsonb := _wanted -> 'labels';
    _newest boolean := _wanted -> 'newest_first';
    _labelled bigint[];
BEGIN
    IF _labels != '[]' THEN
        _labelled := ARRAY(
            SELECT stream FROM jsonb_array_elements(_labels) AS pair
            JOIN labels ON same(name, pair ->> 0) AND same(labels.value, pair ->> 1)
            GROUP BY stream HAVING count(*) = jsonb_array_length(_labels)
        );
    END IF;
    RETURN QUERY SELECT * FROM streams
    WHERE (_after IS NULL OR CASE WHEN _newest THEN id < _after ELSE id > _after END)
      AND (_kind IS NULL OR kind = _kind OR (_held_too AND hold_kind IS NOT NULL))
      AND (_route IS NULL OR route = _route)
      AND (_name IS NULL OR (starts_with(route, _name || '@') AND name_in(route) = _name))
      AND (_from IS NULL OR created_at >= _from)
      AND (_before IS NULL OR created_at < _before)
      AND (_closed_before IS NULL OR (closed AND hlc < _closed_before))
      AND NOT (_current AND superseded)
      AND NOT (_unfinished AND closed)
      AND (_statuses = '{}' OR status = ANY (_statuses)
           OR ('held' = ANY (_statuses) AND hold_kind IS NOT NULL)
           OR ('queued' = ANY (_statuses) AND queued))
      AND (_labelled IS NULL OR id = ANY (_labelled))
    ORDER BY CASE WHEN _newest THEN id END DESC, id LIMIT _limit;
END $$;

-- Those that are still waiting. `_key` includes what it has started.
CREATE FUNCTION survey_subscriptions(_topic text, _correlation text, _key text)
RETURNS SETOF subscriptions STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY SELECT * FROM subscriptions
    WHERE NOT served AND (_key IS NOT NULL OR mode != '') AND same(topic, _topic)
      AND (_correlation IS NULL OR same(correlation, _correlation))
      AND (_key IS NULL OR (
          left(key, 150) COLLATE "C" BETWEEN left(_key, 150) AND left(_key || '~:', 150)
          AND starts_with(key, _key) AND substr(key, length(_key) + 1) ~ '^(~[0-9][0-9.~]*)?$'
      ))
    ORDER BY id;
END $$;
